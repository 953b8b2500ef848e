"""One customer over several years: several subscriptions, wallets and plans, and late news.

Four properties are checked. To check only some, name them in CUSTOMER_PROPERTIES.

- order: every order of the same news ends in the same state.
- bounds: features and quota never exceed what was paid for or given, beyond one wait.
- access: a customer whose charges never fail keeps access, and no money silently buys nothing.
- mirror: events alone, received twice and out of order, agree with the entitlement call.
"""

import os
from copy import deepcopy
from random import Random

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from tests.merchant.customers.observers import GRACE_DAYS, WAIT_DAYS, Ledger, Mirror, price
from tests.merchant.stories import DRY
from tests.merchant.stubs import DAY
from tests.merchant.world import at, key_of

PROPERTIES = os.environ.get("CUSTOMER_PROPERTIES", "order bounds access mirror").split()
# Each plan has one feature, its own ID, so the entitlement call shows which plans apply.
PLANS = {
    "reports.basic": {"amount": "10", "quota": 100},
    "reports.top": {"amount": "100", "quota": 50_000},
    "reports.yearly": {"amount": "90", "quota": 1200, "interval_unit": "year"},
    "storage.trial": {"amount": "6", "quota": 60, "trial_days": 10},
    "storage.eager": {"amount": "8", "quota": 70, "activate_on": "approval"},
    "storage.weekly": {"amount": "3", "quota": 20, "interval_unit": "week"},
}
CHANGES = [{"pro_rata_credit": True}, {}, {"retain_renewal_time": True}]
LATEST_NEWS = 2 * DAY
SIGNER_VERDICT = {"subscriptionType": "not a callback, but what the signer says"}
STOPPED = ("paused", "cancelled", "expired")
COMPARED = [
    "status",
    "plan_id",
    "paid_through",
    "trial_end",
    "next_payment_at",
    "end_reason",
    "quota",
]

picks, seeds = st.integers(0, 11), st.integers(0, 99)
subscribed = precondition(lambda self: self.unexpired)


def product_of(plan_id):
    return plan_id.partition(".")[0]


class Customer(RuleBasedStateMachine):
    def __init__(self, shop, reached):
        super().__init__()
        self.shop, self.clock, self.gateway, self.reached = shop, shop.clock, shop.gateway, reached
        self.began = self.clock.time
        self.subscriptions, self.entitlements = {}, None  # as last read
        self.mail = []  # news that is on its way
        self.wallet_trouble = None  # why charges fail at present
        self.credited = set()  # the gateway IDs of links that credit unused time
        self.forfeiting = {}  # each subscription's links that would forfeit it, but for a renewal
        self.excused = set()  # subscriptions that have failed or stopped since they last paid
        self.served = set()  # those that have had access
        self.ledgers, self.payments, self.mirror = {}, set(), Mirror()

    @initialize(
        month=st.sampled_from([31, 30, 29, 28]), day=st.sampled_from([16, 14, 0]), plan=picks
    )
    def sign_up(self, month, day, plan):
        self.month, self.plans = month * DAY, {}
        self.clock.time += day * DAY
        waits = {"max_wait_days": WAIT_DAYS, "grace_days": GRACE_DAYS}
        for number, (id, terms) in enumerate(PLANS.items()):
            self.plans[id] = self.shop.add_plan(
                product_of(id), id=id, gateway_plan_id=number, features=[id], **waits, **terms
            )
        self.subscribe(plan, late=False)

    # What the customer does

    @rule(plan=picks, late=st.booleans())
    def subscribe(self, plan, late):
        self.hear_news()
        taken = {product_of(each["plan_id"]) for each in self.unexpired}
        if free := [id for id in PLANS if product_of(id) not in taken]:
            self.ledgers[self.shop.subscribe(self.plans[free[plan % len(free)]])] = Ledger()
            self.observe()
            self.send(self.gateway.approve(max(self.gateway.rows)), late=late)

    @subscribed
    @rule(pick=picks, plan=picks, change=st.sampled_from(CHANGES), late=st.booleans())
    def change_plan(self, pick, plan, change, late):
        # Of two changes, an older one that is heard of last is ignored. So these take turns.
        if any(each["subscriptionType"] == "SubscriptionApprove" for each in self.mail):
            self.hear_news()
        if subscription := self.choose(pick):
            own = subscription["plan_id"]
            others = [id for id in PLANS if product_of(id) == product_of(own) and id != own]
            if self.ask(subscription, "items", plan_id=others[plan % 2], **change):
                key = max(self.gateway.rows)
                self.credited |= {key} if "pro_rata_credit" in change else set()
                if not change:
                    self.forfeiting.setdefault(subscription["id"], set()).add(key)
                self.send(self.gateway.approve(key), late=late)

    @subscribed
    @rule(pick=picks, revokes=st.booleans(), late=st.booleans())
    def change_wallet(self, pick, revokes, late):
        subscription, gateway = self.choose(pick), self.gateway
        if self.ask(subscription, "payment_link"):
            news = [gateway.register(max(gateway.rows)), gateway.approve(max(gateway.rows))]
            if revokes:
                news.append(gateway.revoke(key_of(subscription)))
            self.send(*news, late=late)

    @subscribed
    @rule(pick=picks, how=st.sampled_from(["pause", "pause", "cancel", "revoke"]))
    def stop_or_start_again(self, pick, how):
        subscription = self.choose(pick)
        undo = {"paused": "resume", "cancelled": "reactivate", "past_due": "retry"}
        action = undo.get(subscription["status"], how)
        self.excused.add(subscription["id"])
        if action == "revoke":
            self.send(self.gateway.revoke(key_of(subscription)), late=True)
        elif self.ask(subscription, action):
            self.work()

    @rule(trouble=st.sampled_from([DRY, DRY, "account is blacklisted"]), days=st.integers(0, 36))
    def be_unable_to_pay(self, trouble, days):
        """Until the next `carry_on`."""
        self.wallet_trouble = trouble
        self.pass_days(days)

    @subscribed
    @rule(pick=picks, share=st.sampled_from([1, 1, 3]))
    def use_quota(self, pick, share):
        subscription = self.choose(pick)
        plan_id = self.plan_given(subscription)
        quantity = subscription["quota"]["remaining"] // share
        if quantity and self.ask(subscription, "usage", quantity=quantity):
            ledger = self.ledgers[subscription["id"]]
            ledger.use(self.plans[plan_id], quantity, subscription, self.clock.time)
            self.observe()

    # What happens meanwhile

    @subscribed
    @rule(pick=picks, days=st.sampled_from([1, 16, 45]))
    def get_free_days(self, pick, days):
        before, now = self.choose(pick), self.clock.time
        id = before["id"]
        if not self.shop.ask(id, "extend", days=days):
            return
        self.entitlements = self.shop.entitlements()
        assert self.plan_given(before), "free days gave no access"
        self.ledgers[id].give(self.plans[self.plan_given(before)], days, now)
        self.credited |= self.forfeiting.pop(id, set())
        self.observe()
        after, held = self.subscriptions[id], before["paid_through"]
        assert at(after["paid_through"]) == max(at(held) if held else 0, now) + days * DAY
        assert after["next_payment_at"] == (
            None if after["status"] in STOPPED else after["paid_through"]
        )
        self.reached["gifts"] += 1

    @rule(days=st.sampled_from([12, 1, 5, 30, 90, 400, 1100]), seed=seeds)
    def carry_on(self, days, seed):
        self.wallet_trouble = None
        self.hear_news(seed)
        self.pass_days(min(days, self.shop.longest_skip))

    @rule()
    def renew_unheard(self):
        """The next charge is made, and news of it is slow."""
        self.pass_days(32, late=True)

    @precondition(lambda self: self.mail)
    @rule(seed=seeds, delay=st.sampled_from([0, 600, LATEST_NEWS]))
    def hear_news_late(self, seed, delay):
        self.clock.time += delay
        self.observe()
        self.hear_news(seed)

    def pass_days(self, days, late=False):
        self.hear_news()
        end = self.clock.time + days * DAY
        while self.clock.time < end and not self.mail:
            self.clock.time = min(end, *self.moments())
            self.observe()
            self.work(late)

    def moments(self):
        """When a charge may next be tried. Access that is lost before then is still lost then."""
        now, times = self.clock.time, []
        for each in self.unexpired:
            if each["next_payment_at"]:
                allowed = self.gateway.rows[key_of(each)]["nextPayTime"]
                times.append(max(at(each["next_payment_at"]), allowed))
        return [now + 60 * DAY, *(time if time > now else now + DAY for time in times)]

    def work(self, late=False):
        if news := self.bill():
            self.send(*news, SIGNER_VERDICT, late=late, then_bill=False)

    def bill(self):
        return [self.land(key, tx_hash) for key, tx_hash in self.shop.bill(self.wallet_trouble)]

    def land(self, key, tx_hash):
        """The callback about a charge that was sent."""
        plan = list(self.plans.values())[self.gateway.rows[key]["planId"]]
        if self.wallet_trouble:
            own = [s for s in self.unexpired if product_of(s["plan_id"]) == product_of(plan["id"])]
            self.excused |= {each["id"] for each in own}
            return self.gateway.decline(key, tx_hash, self.wallet_trouble)
        lengths = {"week": 7 * DAY, "month": self.month, "year": 12 * self.month}
        self.gateway.interval = lengths[plan["interval_unit"]]
        return self.gateway.charge(key, tx_hash, round(price(plan) * 10**6))

    def send(self, *news, late, then_bill=True):
        is_routine = not self.mail and SIGNER_VERDICT in news
        self.mail += news
        if not late:
            self.hear_news(None if is_routine else len(self.gateway.rows), then_bill)

    def hear_news(self, seed=None, then_bill=True):
        """With a seed, it comes in another order than it happened, and some of it twice."""
        news, self.mail = self.mail, []
        if seed is not None and len(news) > 1:
            random = Random(seed)
            shuffled = random.sample(news, len(news)) + random.sample(news, 1)
            if "order" in PROPERTIES:
                self.check_order(news, news[::-1], shuffled)
            news = shuffled
        if news:
            self.apply(news)
            self.observe()
        if news and then_bill:
            self.work()

    def apply(self, news):
        for each in news:
            if each == SIGNER_VERDICT:
                self.shop.run("tracking")
            else:
                self.shop.deliver(each)
        if len(news) > 2:
            self.shop.run("callbacks")  # those that had to wait for another

    # The four properties

    def check_order(self, *orders):
        first, *others = map(self.outcome_of, orders)
        for other in others:
            assert other == first, "the order of the news changes the outcome"
        self.reached["orders"] += 1

    def outcome_of(self, news):
        """Where things would stand after this news and the billing run that follows it."""
        gateway, shop = self.gateway, self.shop
        outside = deepcopy(gateway.rows), list(gateway.charges), set(self.excused)
        with shop.undone_afterwards():
            self.apply(news)
            self.apply([*self.bill(), SIGNER_VERDICT])
            subscriptions = [
                {name: each[name] for name in COMPARED}
                | {"wallet": each["status"] in STOPPED or key_of(each)}
                for each in shop.subscriptions()
            ]
            paid = [each for each in shop.payments() if each["id"] not in self.payments]
            outcome = subscriptions, sorted(each["amount"] for each in paid), shop.entitlements()
        gateway.rows, gateway.charges, self.excused = outside
        return outcome

    def observe(self):
        self.entitlements = self.shop.entitlements()  # before the worker has caught up
        self.shop.run("timeline")
        before = self.subscriptions
        self.subscriptions = {each["id"]: each for each in self.shop.subscriptions()}
        paid = [each for each in self.shop.payments() if each["id"] not in self.payments]
        self.payments |= {each["id"] for each in paid}
        for id, subscription in self.subscriptions.items():
            own = [each for each in paid if each["subscription_id"] == id]
            self.keep_ledger(subscription, before.get(id, subscription), own)
            self.reached[subscription["status"]] += 1
            plan_id = subscription["status"] != "expired" and self.plan_given(subscription)
            if "bounds" in PROPERTIES and plan_id:
                self.ledgers[id].check(plan_id, self.clock.time)
            if "access" in PROPERTIES:
                self.check_access(subscription, plan_id, own)
        if "mirror" in PROPERTIES:
            self.check_mirror()

    def keep_ledger(self, subscription, before, payments):
        ledger, now = self.ledgers[subscription["id"]], self.clock.time
        was, plan = self.plans[before["plan_id"]], self.plans[subscription["plan_id"]]
        starts = before["status"] == "pending" != subscription["status"]
        if starts and (subscription["trial_end"] or was["activate_on"] == "approval"):
            ledger.try_out(was, now)
        for payment in payments:
            ledger.pay(self.plans[payment["plan_id"]], now)
            if payment["plan_id"] == was["id"]:
                self.credited |= self.forfeiting.pop(subscription["id"], set())
        if was is not plan and key_of(subscription) in self.credited:
            ledger.credit(plan, now)
            self.reached["credits"] += 1

    def check_access(self, subscription, plan_id, payments):
        id, running = subscription["id"], subscription["status"] not in STOPPED
        for payment in payments:
            bought = payment["payment_intent_id"] or "unexpected_payment" in self.shop.alerts()
            assert bought, "money silently bought nothing"
            assert plan_id or not running, "a payment gave no access"
        if payments and running and not self.mail:
            self.excused.discard(id)
        assert plan_id or id in self.excused or id not in self.served, "a payer lost access"
        self.served |= {id} if plan_id else set()

    def check_mirror(self):
        twice = self.shop.new_events() * 2
        for event in Random(len(self.payments)).sample(twice, len(twice)):
            self.mirror.receive(event)
        assert self.mirror.entitlements().items() <= self.entitlements.items(), "the mirror differs"
        assert self.mirror.received == dict.fromkeys(self.payments, self.shop.customer_id)

    def teardown(self):
        self.reached["customers"] += 1
        self.reached["payments"] += len(self.payments)
        self.reached["years"] += (self.clock.time - self.began) // (365 * DAY)
        self.shop.close()

    # Helpers

    @property
    def unexpired(self):
        return [each for each in self.subscriptions.values() if each["status"] != "expired"]

    def choose(self, pick):
        return self.unexpired[pick % len(self.unexpired)] if self.unexpired else None

    def plan_given(self, subscription):
        product = product_of(subscription["plan_id"])
        return next((id for id in self.entitlements["features"] if product_of(id) == product), None)

    def ask(self, subscription, action, **body):
        is_done = self.shop.ask(subscription["id"], action, **body)
        self.observe()
        return is_done
