"""Two observers of a customer, which know none of the merchant's rules."""

from dataclasses import dataclass, field

from tests.merchant.stubs import DAY
from tests.merchant.world import at

WAIT_DAYS, GRACE_DAYS = 14, 3
LONGEST = {"week": 7 * DAY, "month": 31 * DAY, "year": 12 * 31 * DAY}
SHORTEST = {"week": 7 * DAY, "month": 28 * DAY, "year": 365 * DAY}


def price(plan):
    return float(plan["amount"])


@dataclass
class Ledger:
    """The most that one subscription can have paid for or been given."""

    plans: set = field(default_factory=set)  # whose features it may have
    until: float = 0
    rate: float = 0  # the most that a second of the time left can be worth
    value: float = 0  # of the last payment or trial
    used: float = 0  # quota since then, at the price of the plan that it was used on
    used_waiting: float = 0

    def pay(self, plan, now):
        self._start(plan, now + LONGEST[plan["interval_unit"]])
        self.rate = price(plan) / SHORTEST[plan["interval_unit"]]

    def try_out(self, plan, now):
        self._start(plan, now + plan["trial_days"] * DAY)
        self.rate = 0

    def give(self, plan, days, now):
        rate = price(plan) / SHORTEST[plan["interval_unit"]]
        self.until, self.rate = max(self.until, now) + days * DAY, max(self.rate, rate)
        self.value += days * DAY * rate

    def credit(self, plan, now):
        left = min(max(self.until - now, 0) * self.rate, self.value)
        if left:
            self.plans.add(plan["id"])
            self.until = max(self.until, now + left / price(plan) * LONGEST[plan["interval_unit"]])
            self.rate = max(self.rate, price(plan) / SHORTEST[plan["interval_unit"]])

    def use(self, plan, quantity, subscription, now):
        worth = price(plan) * quantity / plan["quota"]
        if subscription["paid_through"] and now < at(subscription["paid_through"]):
            self.used += worth
        else:
            self.used_waiting += worth

    def check(self, plan_id, now):
        assert plan_id in self.plans, f"{plan_id} was neither paid for nor given"
        assert now < self.until + (WAIT_DAYS + GRACE_DAYS) * DAY, "access outlasts one wait"
        assert self.used <= self.value * 1.001, "more quota was used than was paid for"
        # A wait can reach into the period after next, or over three weeks.
        periods = 3 if plan_id.endswith("weekly") else 2
        assert self.used_waiting <= periods * self.value * 1.001, "the wait gave too much quota"

    def _start(self, plan, until):
        self.plans, self.until, self.value = {plan["id"]}, until, price(plan)
        self.used = self.used_waiting = 0


class Mirror:
    """A backend that keeps the newest event of each subscription, and asks nothing."""

    def __init__(self):
        self.newest, self.received = {}, {}

    def receive(self, event):
        if event["type"] == "payment.received":
            self.received[event["data"]["id"]] = event["data"]["customer_id"]
        elif event["type"].startswith("subscription."):
            kept = self.newest.get(event["data"]["id"], event)
            self.newest[event["data"]["id"]] = max(kept, event, key=lambda each: each["sequence"])

    def entitlements(self):
        shown = [event["data"] for event in self.newest.values()]
        granted = [each for each in shown if each["access"]["granted"]]
        return {
            "has_access": bool(granted),
            "until": max((each["access"]["until"] for each in granted), default=None),
            "features": sorted({name for each in granted for name in each["features"]}),
        }
