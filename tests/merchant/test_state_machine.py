"""Any mix of API calls, callbacks, list rows and time keeps promises 1, 2, 3, 6 and 9.

The stub gateway calls every approved row chargeable and the stub chain charges whatever it is
sent, so the merchant's own guards are all there is.
"""

import os
import shutil
from collections import Counter
from itertools import count, pairwise

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from merchant.rules.calendar import iso
from merchant.rules.records import Attempt, Intent, Payment, Refund, Status, Subscription
from tests.merchant import schemas, stubs
from tests.merchant.stubs import DAY
from tests.merchant.world import World, at, key_of

DRY = "insufficient balance"
STOPPED = (Status.CANCELLED, Status.PAUSED, Status.EXPIRED)
ACTIONS = [
    ("pause", {}),
    ("resume", {}),
    ("cancel", {}),
    ("cancel", {"immediately": True}),
    ("reactivate", {}),
    ("retry", {}),
]
CHANGES = [{}, {"retain_renewal_time": True}, {"pro_rata_credit": True}]


class Lifecycle(RuleBasedStateMachine):
    def __init__(self, database_url, reached):
        super().__init__()
        self.world, self.reached = World(database_url), reached
        self.mail = []  # callbacks that the gateway has made; any may come late, twice or never
        self.revealed = set()  # the hashes of charges that the merchant has been shown
        self.was_dry = False
        self.failed_alone = False  # a charge was mined, and failed for an unknown reason
        self.attempts_at_stop = None
        self.gifts = []  # of each: how many attempts came before, the authorization, its end
        self.world.gateway.intercept = self._note_rows_shown

    def _note_rows_shown(self, request, answer):
        if request.path.endswith("/subscribe/list"):
            self.revealed |= {row["transferHash"] for row in self.world.gateway.rows.values()}

    def records(self, kind):
        with self.world.context.database.read() as tx:
            return sorted(tx.find(kind), key=lambda record: record.id)

    @initialize(
        trial=st.sampled_from([0, 0, 5]),
        activate_on=st.sampled_from(["payment", "approval"]),
        unit=st.sampled_from(["month", "week"]),
        start=st.sampled_from(["approved", "paid", "renewed", "declined", "paused"]),
        free_for=st.sampled_from([None, 10 * DAY, 100 * DAY]),
    )
    def subscribe(self, trial, activate_on, unit, start, free_for):
        terms = {"trial_days": trial, "activate_on": activate_on, "interval_unit": unit}
        self.plans = [self.world.plan(gateway_plan_id=id, **terms) for id in (7, 8)]
        self.subscription = self.world.link(self.plans[0])
        self.mail.append(self.world.gateway.approve(key_of(self.subscription)))
        self.free_until = free_for and self.world.clock.now() + free_for
        end = {"cancel_at": iso(self.free_until)} if free_for else {}
        self.complimentary = self.world.link(self.plans[0], complimentary=True, **end)
        if start != "approved":
            self.deliver(0)
            self.bill("answers")
            self.mine(None, delivered=True)
        # Thirty random steps seldom get this far by themselves.
        for reason in {"renewed": [None, None], "declined": [None, DRY]}.get(start, []):
            self.let_a_cycle_pass(31, reason)
        if start == "paused":
            self.call_api(("pause", {}))

    @rule(action=st.sampled_from(ACTIONS))
    def call_api(self, action):
        name, body = action
        response = self.world.request(
            "POST", f"/subscriptions/{self.subscription['id']}/{name}", body
        )
        assert response.status_code in (200, 409)
        self._do_the_same_to_the_complimentary_one(name, body)

    @precondition(lambda self: len(self.gifts) < 2)
    @rule(days=st.sampled_from([1, 10, 45]))
    def give_free_days(self, days):
        before, now = self.world.read(self.subscription), self.world.clock.now()
        path = f"/subscriptions/{self.subscription['id']}/extend"
        response = self.world.request("POST", path, {"days": days})
        assert response.status_code in (200, 409)
        if response.status_code == 200:
            end = max(at(before["paid_through"] or iso(0)), now) + days * DAY
            assert response.json["access"]["granted"]
            assert response.json["paid_through"] == iso(end)
            assert response.json["next_payment_at"] in (None, iso(end))
            self.gifts.append((len(self.records(Attempt)), self.stored.authorization_id, end))
            self.reached["gifts"] += 1
        self._do_the_same_to_the_complimentary_one("extend", {"days": days})

    @precondition(lambda self: self.records(Payment))
    @rule(
        pick=st.integers(0, 9),
        amount=st.sampled_from(["10", "19.99", "29.99"]),
        end_access=st.sampled_from([False, False, False, True]),
    )
    def refund(self, pick, amount, end_access):
        payments = self.records(Payment)
        path = f"/payments/{payments[pick % len(payments)].id}/refunds"
        response = self.world.request("POST", path, {"amount": amount, "end_access": end_access})
        assert response.status_code in (201, 409)
        if response.status_code == 201:
            assert not (end_access and self.world.entitlements(self.subscription)["has_access"])
            self.reached["refunds"] += 1

    def _do_the_same_to_the_complimentary_one(self, name, body):
        now = self.world.clock.now()
        path = f"/subscriptions/{self.complimentary['id']}/{name}"
        is_running = self.free_until is None or now < self.free_until
        works = name == "cancel" or (name == "extend" and is_running and self.free_until)
        assert self.world.request("POST", path, body).status_code == (200 if works else 409)
        if works and is_running:
            self.free_until = now if name == "cancel" else self.free_until + body["days"] * DAY

    @rule(plan=st.integers(0, 2), change=st.sampled_from(CHANGES))
    def change_plan_or_wallet(self, plan, change):
        path = f"/subscriptions/{self.subscription['id']}"
        if plan == 2:
            response = self.world.request("POST", f"{path}/payment_link")
        else:
            body = {"plan_id": self.plans[plan]["id"], **change}
            response = self.world.request("POST", f"{path}/items", body)
        assert response.status_code in (200, 201, 400, 409)
        if response.status_code < 300:
            self.mail.append(self.world.gateway.approve(max(self.world.gateway.rows)))

    @precondition(lambda self: len(self.world.gateway.charges) > 1)
    @rule(pick=st.integers(0, 9))
    def revoke(self, pick):
        keys = list(self.world.gateway.rows)
        self.mail.append(self.world.gateway.revoke(keys[pick % len(keys)]))

    @rule(signer=st.sampled_from(["answers", "answers", "signs silently", "drops", "has no gas"]))
    def bill(self, signer):
        def intercept(request, answer):
            if request.method != "POST" or signer == "answers":
                return None
            if signer == "signs silently":
                answer(request)
            return (503, {"code": 0, "msg": DRY}) if signer == "has no gas" else stubs.DROP

        self.world.signer.intercept = intercept
        self.world.run("tracking", "timeline")
        self.no_charge_is_claimed_after_a_stop()
        self.world.run("bill")

    @precondition(lambda self: self.world.signer.pending)
    @rule(reason=st.sampled_from([None, None, DRY, "paused"]), delivered=st.booleans())
    def mine(self, reason, delivered):
        self.was_dry |= reason == DRY
        callbacks = self.world.land(dict.fromkeys(self.world.gateway.rows, reason))
        self.failed_alone |= bool(callbacks) and reason == "paused"
        self.mail += callbacks
        if callbacks and delivered:
            self.deliver(len(self.mail) - 1)
            self.world.run("tracking")

    @rule(days=st.sampled_from([3, 8, 31]), reason=st.sampled_from([None, None, DRY, "paused"]))
    def let_a_cycle_pass(self, days, reason):
        self.pass_time(days * DAY)
        self.bill("answers")
        self.mine(reason, delivered=True)

    @rule(pick=st.integers(-3, 20))
    def deliver(self, pick):
        content = self.mail[pick % len(self.mail)]
        if content["subscriptionType"] == "SubscriptionBilling" and content["status"] == 0:
            self.revealed.add(content["transferHash"])
        self.world.deliver(content)

    @rule()
    def poll(self):
        self.world.run("reconcile")

    @rule(seconds=st.sampled_from([61, DAY, 8 * DAY, 31 * DAY, 70 * DAY]))
    def pass_time(self, seconds):
        self.world.clock.time += seconds

    @invariant()
    def no_period_is_charged_twice(self):
        intents = {intent.id: intent for intent in self.records(Intent)}
        may_have_charged = [
            intents[attempt.intent_id]
            for attempt in self.records(Attempt)
            if attempt.status not in ("failed", "voided")
        ]
        assert len(self.world.gateway.charges) + len(self.world.signer.pending) <= len(
            may_have_charged
        )
        for earlier, later in pairwise(may_have_charged):
            assert earlier.status == "succeeded"
            assert earlier is not later
            # Only a change of plan may bill before the paid period is over.
            if earlier.plan_id == later.plan_id and not self._changed_plan_since(earlier):
                assert later.created_at >= earlier.period_end

    def _changed_plan_since(self, intent):
        rows = self.world.gateway.rows.values()
        return len({row["planId"] for row in rows}) > 1 and intent.schedule != self.stored.schedule

    @invariant()
    def no_charge_is_claimed_after_a_stop(self):
        attempts = len(self.records(Attempt))
        assert self.attempts_at_stop in (None, attempts)
        self.attempts_at_stop = attempts if self.stored.status in STOPPED else None
        self.reached[self.stored.status] += 1

    @invariant()
    def only_what_the_gateway_said_is_paid(self):
        payments = self.records(Payment)
        assert {f"0x{payment.tx_hash}" for payment in payments} <= self.revealed
        paid = {intent.id for intent in self.records(Intent) if intent.status == "succeeded"}
        assert paid == {payment.intent_id for payment in payments}
        is_given = self.stored.trial_end or self.gifts
        assert payments or self.stored.paid_through is None or is_given

    @invariant()
    def free_days_are_not_charged_for(self):
        attempts = self.records(Attempt)
        for earlier, authorization_id, end in self.gifts:
            # Only a change of plan, which needs another authorization, may bill sooner.
            later = [it for it in attempts[earlier:] if it.authorization_id == authorization_id]
            assert all(attempt.created_at >= end for attempt in later)

    @invariant()
    def refunds_add_up_and_never_exceed_their_payment(self):
        refunds = self.records(Refund)
        for payment in self.records(Payment):
            total = sum(each.amount for each in refunds if each.payment_id == payment.id)
            assert total == payment.amount_refunded <= payment.amount

    @invariant()
    def complimentary_one_gives_access_until_its_end_and_is_never_billed(self):
        is_running = self.free_until is None or self.world.clock.now() < self.free_until
        assert self.world.entitlements(self.complimentary)["has_access"] == is_running
        assert {each.subscription_id for each in self.records(Intent)} <= {self.subscription["id"]}

    @invariant()
    def our_faults_start_no_dunning(self):
        stored = self.stored
        if self.was_dry or (stored.failed_at is None and stored.status != "past_due"):
            return
        # The one exception is a charge that failed by itself, and went on failing for a whole wait.
        # With nobody else charged, it is still not blamed on the payer, and ends nothing.
        assert self.failed_alone
        assert stored.may_be_our_fault
        assert stored.failed_at >= (stored.paid_through or stored.created_at) + 14 * DAY
        assert stored.end_reason != "unpaid"

    @property
    def stored(self):
        return self.records(Subscription)[0]

    def teardown(self):
        try:
            self.world.run("callbacks", "reconcile")
            assert len(self.records(Payment)) == len(self.world.gateway.charges)
            schemas.check_events(self.world.history("events"))
            self.reached["renewals"] += len(self.world.gateway.charges) > 2
        finally:
            self.world.close()


@pytest.mark.slow
def test_promises_hold_under_any_interleaving(sqlite_template, tmp_path):
    numbers, reached = count(), Counter()

    def machine():
        copy = shutil.copy(sqlite_template, tmp_path / f"{next(numbers)}.db")
        return Lifecycle(f"sqlite:///{copy}", reached)

    examples = int(os.environ.get("STATE_MACHINE_EXAMPLES", 20))
    run_state_machine_as_test(
        machine, settings=settings(max_examples=examples, stateful_step_count=30)
    )
    assert set(+reached) == {
        *Status,
        "renewals",
        "gifts",
        "refunds",
    }  # the runs were not all trivial
