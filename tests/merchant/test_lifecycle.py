"""Trials, dunning, stops and quotas, through the API."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from merchant.rules.alerts import AlertKind
from tests.merchant.stories import DRY, access, past_due
from tests.merchant.world import key_of, on_both_databases


def test_the_31st_comes_back_after_february(world):
    world.go_to("2027-01-31")
    subscription = world.active()
    for day in ("2027-02-28", "2027-03-31", "2027-04-30"):
        assert world.read(subscription)["next_payment_at"][:10] == day
        world.go_to(day)
        world.collect()
    assert world.read(subscription)["paid_through"][:10] == "2027-05-31"


def test_trial_gives_access_warns_and_then_bills_from_its_end(world):
    subscription = world.approved(world.plan(trial_days=14))
    world.collect()
    assert (world.status(subscription), access(world, subscription)) == ("trialing", "2027-01-29")

    world.go_to("2027-01-26")
    world.wait(days=1)
    assert world.events(subscription).count("subscription.trial_will_end") == 1
    assert world.signer.sent == []
    world.go_to("2027-01-30")
    world.collect()
    assert (world.status(subscription), access(world, subscription)) == ("active", "2027-02-28")


@on_both_databases
def test_trial_is_given_once_per_customer_and_product(world):
    product = world.post("/products", name="Suite")["id"]
    plans = [world.plan(trial_days=7, product_id=id) for id in (product, product, None)]
    customer = world.post("/customers")["id"]
    links = [world.link(plan, customer_id=customer) for plan in plans]
    world.deliver(*(world.gateway.approve(key_of(link)) for link in links))
    assert [world.status(link) for link in links] == ["trialing", "pending", "trialing"]


def test_trial_only_subscription_ends_without_a_charge(world):
    subscription = world.approved(world.plan(trial_days=7), auto_renew=False)
    world.wait(days=7)
    world.collect()
    assert (world.status(subscription), world.signer.sent) == ("expired", [])


def test_approval_alone_activates_where_the_plan_says_so(world):
    subscription = world.approved(world.plan(activate_on="approval"))
    assert (subscription["status"], access(world, subscription)) == ("active", "2027-01-29")


@pytest.mark.parametrize("pulled_at_approval", [False, True])
def test_future_anchor_keeps_it_pending_until_then(world, pulled_at_approval):
    subscription = world.approved(billing_cycle_anchor="2027-02-01T00:00:00Z")
    if pulled_at_approval:
        world.deliver(world.gateway.charge(key_of(subscription)))
    world.collect()
    assert (world.status(subscription), access(world, subscription)) == ("pending", None)
    next_payment = "2027-03-01" if pulled_at_approval else "2027-02-01"
    assert world.read(subscription)["next_payment_at"][:10] == next_payment

    world.go_to("2027-02-01")
    world.collect()
    assert (world.status(subscription), access(world, subscription)) == ("active", "2027-03-01")
    assert len(world.gateway.charges) == 1


def test_one_time_purchase_is_charged_once_and_outlives_the_allowance(world):
    subscription = world.active(world.plan(interval_unit=None))
    world.wait(days=400)
    world.collect()
    world.deliver(world.gateway.revoke(key_of(subscription)))
    world.wait(days=400)

    entitlements = world.entitlements(subscription)
    assert (entitlements["has_access"], entitlements["until"]) == (True, None)
    assert len(world.signer.sent) == 1


@pytest.mark.parametrize(
    ("plan", "fields"), [({"interval_unit": None}, {}), ({}, {"cancel_at": "2027-03-02T00:00Z"})]
)
def test_scheduled_one_time_payment(world, plan, fields):
    world.approved(world.plan(**plan), billing_cycle_anchor="2027-03-01T00:00Z", **fields)
    sent = []
    for day in ("2027-02-28", "2027-03-01", "2027-04-01", "2027-05-01"):
        world.go_to(day)
        world.collect()
        sent.append(len(world.signer.sent))
    assert sent == [0, 1, 1, 1]


def test_renewal_is_announced_once_and_auto_renew_off_ends_it(world):
    subscription = world.active()
    world.go_to("2027-02-12")
    world.wait(days=1)
    assert world.events(subscription).count("subscription.renewal_upcoming") == 1

    world.call("PATCH", f"/subscriptions/{subscription['id']}", {"auto_renew": False})
    world.go_to("2027-02-15")
    world.collect()
    assert (world.read(subscription)["end_reason"], len(world.signer.sent)) == ("not_renewed", 1)


def test_waiting_keeps_access_for_a_while_then_alerts_and_stays_billable(world):
    subscription = world.active()
    world.go_to("2027-02-28")
    assert (access(world, subscription), world.alerts()) == ("2027-03-01", {})

    world.go_to("2027-03-01")
    assert (world.status(subscription), access(world, subscription)) == ("active", None)
    assert list(world.alerts()) == [AlertKind.RENEWAL_OVERDUE]
    world.collect()
    assert (access(world, subscription), world.alerts()) == ("2027-03-15", {})


def test_dunning_retries_on_its_days_then_expires(world):
    subscription = past_due(world)
    assert access(world, subscription) == "2027-02-18"
    tried = []
    for day in range(1, 9):
        world.wait(days=1)
        before = len(world.signer.sent)
        world.collect({key_of(subscription): DRY})
        tried += [day] * (len(world.signer.sent) - before)
        assert (access(world, subscription) is None) == (day >= 3)

    assert tried == [1, 3, 7]
    assert world.read(subscription)["end_reason"] == "unpaid"
    notices = [each["data"] for each in world.history("events", type="subscription.past_due")]
    assert [(n["retry_count"], n["max_retries"], n["next_retry_at"]) for n in notices] == [
        (0, 3, "2027-02-16T00:00:00Z"),
        (1, 3, "2027-02-18T00:00:00Z"),
        (2, 3, "2027-02-22T00:00:00Z"),
        (3, 3, None),
    ]


def test_manual_retry_recovers_and_keeps_the_schedule(world):
    subscription = past_due(world, retry_days=[])
    world.wait(days=2)
    world.collect()
    assert world.status(subscription) == "past_due"

    world.act(subscription, "retry")
    world.collect()
    assert (world.status(subscription), access(world, subscription)) == ("active", "2027-03-15")
    assert world.refusal(subscription, "retry") == (409, "invalid_state")


def test_without_retry_days_it_expires_when_grace_ends(world):
    subscription = past_due(world, retry_days=[])
    world.wait(days=3)
    assert world.status(subscription) == "expired"


def test_longer_grace_on_the_plan_reaches_subscriptions_already_past_due(world):
    subscription = past_due(world, retry_days=[], grace_days=9)
    world.call("PATCH", f"/plans/{subscription['plan_id']}", {"grace_days": 1})
    world.wait(days=1)
    assert world.status(subscription) == "expired"


def test_first_payment_that_keeps_failing_expires_without_ever_giving_access(world):
    subscription = world.approved(world.plan(retry_days=[1]))
    world.collect({key_of(subscription): DRY})
    assert (world.status(subscription), access(world, subscription)) == ("pending", None)
    world.wait(days=1)
    world.collect({key_of(subscription): DRY})
    assert world.status(subscription) == "expired"


def test_charge_above_the_limit_waits_for_a_pay_call_each_period(world):
    subscription = world.approved(auto_pay_limit="10")
    for paid in range(2):
        world.collect()
        intent = world.history("payment_intents", subscription)[-1]
        assert (intent["status"], len(world.signer.sent)) == ("requires_action", paid)
        assert world.post(f"/payment_intents/{intent['id']}/pay")["status"] == "pending"
        world.collect()
        assert world.request("POST", f"/payment_intents/{intent['id']}/pay").status_code == 409
        world.wait(days=31)
    assert len(world.history("payments")) == 2


@pytest.mark.parametrize(
    ("resume_on", "paid_through"), [("2027-02-01", "2027-02-15"), ("2027-04-03", "2027-05-03")]
)
@pytest.mark.parametrize("by_hand", [True, False])
def test_resume_starts_a_new_schedule_only_if_the_paid_period_ran_out(
    world, resume_on, paid_through, by_hand
):
    subscription = world.active()
    world.act(subscription, "pause", **({} if by_hand else {"resume_at": f"{resume_on}T00:00Z"}))
    assert access(world, subscription) == "2027-02-15"
    world.go_to(resume_on)
    if by_hand:
        world.collect()
        assert len(world.signer.sent) == 1
        world.act(subscription, "resume")
    world.collect()
    assert (world.status(subscription), access(world, subscription)) == ("active", paid_through)


def test_cancel_keeps_paid_access_and_can_be_undone_until_it_ends(world):
    subscription = world.active()
    cancelled = world.act(subscription, "cancel")
    assert cancelled["unsubscribe_url"].startswith("https://pay.example/unsubscribe")
    assert (cancelled["next_payment_at"], access(world, subscription)) == (None, "2027-02-15")
    assert world.act(subscription, "reactivate")["status"] == "active"

    world.act(subscription, "cancel")
    world.go_to("2027-02-15")
    assert world.refusal(subscription, "reactivate") == (409, "invalid_state")


def test_reactivating_returns_to_the_former_state_while_the_allowance_stands(world):
    subscription = world.active()
    world.act(subscription, "pause")
    world.act(subscription, "cancel")
    assert world.act(subscription, "reactivate")["status"] == "paused"

    world.deliver(world.gateway.revoke(key_of(subscription)))
    assert world.refusal(subscription, "reactivate") == (409, "authorization_revoked")


def test_cancel_works_while_the_gateway_is_down_and_is_never_refused(world):
    subscription = world.active()
    world.gateway.stop()
    cancelled = world.act(subscription, "cancel")
    assert (cancelled["status"], cancelled["unsubscribe_url"]) == ("cancelled", None)

    world.act(subscription, "cancel", immediately=True)
    assert access(world, subscription) is None
    world.wait(days=1)
    assert world.act(subscription, "cancel")["status"] == "expired"
    assert world.events(subscription).count("subscription.cancelled") == 1


def test_entitlements_are_right_while_the_worker_is_down(world):
    subscription = world.active(world.plan(features=["api"]), cancel_at="2027-02-10T00:00Z")
    assert world.entitlements(subscription)["features"] == ["api"]
    world.clock.time += 32 * 86400
    assert world.entitlements(subscription) == {
        "has_access": False,
        "until": None,
        "features": [],
        "quota": None,
    }


@on_both_databases
def test_usage_is_counted_atomically_and_resets_each_period(world):
    subscription = world.active(world.plan(quota=10))
    path = f"/subscriptions/{subscription['id']}/usage"
    with ThreadPoolExecutor(8) as pool:
        replies = pool.map(lambda _: world.request("POST", path, {"quantity": 1}), range(16))
        assert sorted(reply.status_code for reply in replies) == [200] * 10 + [409] * 6

    world.go_to("2027-02-15")
    assert world.act(subscription, "usage", quantity=3)["quota"]["remaining"] == 7
    world.collect()
    assert world.entitlements(subscription)["quota"] == {"total": 10, "used": 3, "remaining": 7}


def test_usage_may_pass_the_quota_where_allowed_but_needs_access(world):
    plan = world.plan(quota=10, over_quota="allow")
    quota = world.act(world.active(plan), "usage", quantity=12)["quota"]
    assert quota == {"total": 10, "used": 12, "remaining": 0}
    assert world.refusal(world.link(plan), "usage", quantity=1) == (409, "no_access")


def test_platform_fee_is_recorded_and_splits_nothing(world):
    world.active(platform_fee_amount="1.5")
    (payment,) = world.history("payments")
    assert (payment["amount"], payment["platform_fee_amount"]) == ("29.99", "1.50")


@pytest.mark.parametrize("action", ["pause", "resume", "reactivate", "retry"])
def test_forbidden_transition_gets_409_and_changes_nothing(world, action):
    subscription = world.link()
    assert world.refusal(subscription, action) == (409, "invalid_state")
    assert world.read(subscription) == subscription


@pytest.mark.parametrize(("anchor", "starts"), [("03-01", "01-30"), ("01-20", "01-15")])
def test_trial_ends_at_a_future_anchor_and_the_first_charge_buys_a_whole_period(
    world, anchor, starts
):
    plan = world.plan(trial_days=30)
    subscription = world.approved(plan, billing_cycle_anchor=f"2027-{anchor}")
    assert subscription["status"] == ("trialing" if starts == "01-15" else "pending")
    world.go_to(f"2027-{starts}")
    assert access(world, subscription) == f"2027-{anchor}"

    world.go_to(f"2027-{anchor}")
    world.collect()
    paid_through = {"03-01": "2027-04-01", "01-20": "2027-02-20"}[anchor]
    assert (access(world, subscription), len(world.signer.sent)) == (paid_through, 1)


def test_customer_who_pays_whenever_the_contract_allows_never_loses_access(world):
    """With an anchor in the past, each due date is four weeks before the contract's."""
    world.gateway.guarded = True
    subscription = world.active(billing_cycle_anchor="2026-12-17")
    for _ in range(6):
        world.wait(days=15)
        assert access(world, subscription)
        world.collect()
    assert (len(world.gateway.charges), world.alerts()) == (4, {})


def test_payment_ahead_of_the_anchor_gives_no_access_before_it_even_once_cancelled(world):
    subscription = world.approved(billing_cycle_anchor="2028-01-01")
    world.deliver(world.gateway.charge(key_of(subscription)))
    world.act(subscription, "cancel")
    assert access(world, subscription) is None
    world.go_to("2028-01-01")
    assert access(world, subscription) == "2028-02-01"


def test_reactivating_keeps_a_cancellation_that_is_still_to_come(world):
    subscription = world.active(cancel_at="2027-03-01")
    world.act(subscription, "cancel")
    assert world.act(subscription, "reactivate")["cancel_at"] == "2027-03-01T00:00:00Z"


def test_retry_that_cannot_be_made_alerts_the_operator(world):
    past_due(world)
    world.wait(days=14)
    assert not world.alerts()
    world.wait(days=1)
    assert set(world.alerts()) == {AlertKind.RENEWAL_OVERDUE}
