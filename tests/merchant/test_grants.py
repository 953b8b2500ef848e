"""What a customer holds: features and quota follow what was paid for, and then one wait."""

from itertools import permutations

import pytest

from merchant.rules.alerts import AlertKind
from tests.merchant.stories import DRY, access, approve_newest_link, past_due
from tests.merchant.world import at, key_of, on_both_databases


def change(world, subscription, plan, **option):
    world.act(subscription, "items", plan_id=plan["id"], **option)
    return approve_newest_link(world)


def paying(world, amount, **terms):
    subscription = world.approved(world.plan(amount=str(amount), **terms))
    world.collect(amount=amount * 10**6)
    return world.read(subscription)


def quota(world, subscription):
    return world.entitlements(subscription)["quota"]


def use_all(world, subscription):
    if remaining := quota(world, subscription)["remaining"]:
        world.act(subscription, "usage", quantity=remaining)
    assert world.refusal(subscription, "usage", quantity=1) == (409, "quota_exceeded")
    return remaining


# Credits


def test_long_credit_renews_its_quota_at_the_new_plan_s_interval(world):
    subscription = paying(world, 300, interval_unit="year", quota=1200)
    world.act(subscription, "usage", quantity=150)
    change(world, subscription, world.plan(amount="10", quota=100), pro_rata_credit=True)
    # An eighth of the quota was used, which leaves 262.50: 26 months and a quarter.
    assert world.read(subscription)["next_payment_at"] == "2029-03-22T18:00:00Z"
    used = []
    for date in ("2027-01-15", "2027-02-14", "2027-02-15", "2029-02-15", "2029-03-15"):
        world.go_to(date)
        used.append(use_all(world, subscription))
    assert used == [100, 0, 100, 100, 25]


def test_changing_up_and_back_gives_no_more_quota_than_the_money_bought(world):
    subscription = paying(world, 10, quota=100)
    cheap, dear = subscription["plan"], world.plan(amount="1000", quota=100_000)
    change(world, subscription, dear, pro_rata_credit=True)
    assert use_all(world, subscription) == 1000
    change(world, subscription, cheap, pro_rata_credit=True)
    assert use_all(world, subscription) == 0
    assert world.read(subscription)["next_payment_at"] == "2027-01-15T00:00:00Z"


def test_changing_to_and_fro_neither_makes_nor_loses_time(world):
    subscription = paying(world, 10)
    plans = world.plan(amount="333", interval_unit="year"), subscription["plan"]
    for plan in plans * 5:
        change(world, subscription, plan, pro_rata_credit=True)
    assert abs(at(world.read(subscription)["paid_through"]) - at("2027-02-15")) < 60


@pytest.mark.parametrize(
    ("option", "seconds", "amount"),
    [
        ({}, 21 * 86400, "15.00"),
        ({"retain_renewal_time": True}, 0, "0.00"),
        ({"pro_rata_credit": True}, 0, "0.00"),
    ],
)
def test_preview_shows_what_is_forfeited(world, option, seconds, amount):
    subscription = paying(world, 30, quota=10)
    world.wait(days=10)
    world.act(subscription, "usage", quantity=5)
    preview = world.act(subscription, "items", plan_id=world.plan()["id"], preview=True, **option)
    forfeited = {"seconds": seconds, "amount": amount, "currency": "USDT"}
    assert preview["change"]["forfeited"] == forfeited


def test_preview_of_a_credit_shows_the_trial_that_is_lost(world):
    subscription = world.approved(world.plan(trial_days=14))
    world.deliver(world.gateway.charge(key_of(subscription)))
    options = {"plan_id": world.plan()["id"], "pro_rata_credit": True, "preview": True}
    change = world.act(subscription, "items", **options)["change"]
    assert (change["credit_seconds"], change["forfeited"]["seconds"]) == (31 * 86400, 14 * 86400)


@pytest.mark.parametrize("in_flight", [True, False])
@pytest.mark.parametrize(("currency", "features"), [("USDT", ["new"]), ("USDC", ["old"])])
def test_renewal_that_lands_during_a_change_is_not_forfeited(world, in_flight, currency, features):
    subscription = world.active(world.plan(features=["old"]))
    world.go_to("2027-02-15")
    world.run("bill")
    world.act(subscription, "items", plan_id=world.plan(currency=currency, features=["new"])["id"])
    if not in_flight:
        world.collect()
    approve_newest_link(world)
    world.collect()
    world.collect()
    now = world.read(subscription)
    assert (now["features"], now["next_payment_at"]) == (features, "2027-03-15T00:00:00Z")
    assert world.gateway.charges == [key_of(subscription)] * 2


# The wait


@pytest.mark.parametrize("option", [{}, {"retain_renewal_time": True}, {"pro_rata_credit": True}])
def test_past_due_customer_keeps_the_old_plan_and_grace_until_the_new_one_is_paid(world, option):
    subscription = past_due(world, features=["basic"], quota=10)
    top = world.plan(features=["top"], quota=1000, grace_days=30, max_wait_days=60)
    world.wait(days=1)
    key = change(world, subscription, top, **option)
    world.collect({key: DRY})
    given = world.entitlements(subscription)
    assert (given["features"], given["quota"]["total"]) == (["basic"], 10)
    assert access(world, subscription) == "2027-02-18"

    world.act(subscription, "retry")
    world.collect()
    assert world.entitlements(subscription)["features"] == ["top"]


def test_grace_is_shown_to_end_at_a_scheduled_cancel(world):
    subscription = past_due(world)
    world.call("PATCH", f"/subscriptions/{subscription['id']}", {"cancel_at": "2027-02-16T00:00Z"})
    assert access(world, subscription) == "2027-02-16"
    world.wait(days=1)
    assert access(world, subscription) is None


def test_no_pause_resume_or_change_of_plan_moves_the_wait(world):
    subscription = world.active()
    world.go_to("2027-02-20")
    assert access(world, subscription) == "2027-03-01"
    world.act(subscription, "pause")
    world.wait(days=2)
    world.act(subscription, "resume")
    assert access(world, subscription) == "2027-03-01"
    world.wait(days=2)
    change(world, subscription, world.plan(max_wait_days=100))
    assert access(world, subscription) == "2027-03-01"


def test_usage_in_the_wait_counts_against_the_period_that_is_then_paid(world):
    subscription = world.active(world.plan(quota=10))
    world.go_to("2027-02-17")
    world.act(subscription, "usage", quantity=7)
    world.collect()
    assert quota(world, subscription) == {"total": 10, "used": 7, "remaining": 3}


@pytest.mark.parametrize(
    ("old", "quantity", "used", "overage"),
    [(10_000, 500, 5, []), (10_000, 10_007, 100, [7]), (None, 500, 0, []), (50, 40, 40, [])],
)
def test_usage_in_the_wait_counts_by_its_share_against_a_smaller_plan(
    world, old, quantity, used, overage
):
    subscription = world.active(world.plan(quota=old, over_quota="allow"))
    change(world, subscription, world.plan(quota=100, over_quota="allow"), retain_renewal_time=True)
    world.go_to("2027-02-15")
    world.act(subscription, "usage", quantity=quantity)
    world.collect()
    assert quota(world, subscription)["used"] == used
    world.go_to("2027-03-15")
    reported = world.history("events", type="subscription.overage")
    assert [each["data"]["overage"]["quantity"] for each in reported] == overage


def test_declined_upgrade_gets_a_fresh_try_and_dunning_when_the_paid_time_ends(world):
    subscription = world.active()
    world.wait(days=1)
    key = change(world, subscription, world.plan(gateway_plan_id=8))
    for days in (0, 1, 2, 4):
        world.wait(days=days)
        world.collect({key: DRY})
    assert world.read(subscription)["next_payment_at"] == "2027-02-15T00:00:00Z"

    world.go_to("2027-02-15")
    world.collect({key: DRY})
    now = world.read(subscription)
    assert (now["status"], now["next_retry_at"]) == ("past_due", "2027-02-16T00:00:00Z")
    assert access(world, subscription) == "2027-02-18"
    world.wait(days=1)
    world.collect()
    assert (world.status(subscription), access(world, subscription)) == ("active", "2027-03-16")


def test_contract_with_31_day_months_never_costs_a_paying_customer_access(world):
    world.gateway.guarded, world.gateway.interval = True, 31 * 86400
    subscription = world.active(world.plan(max_wait_days=3))
    for _ in range(14):
        world.wait(days=31)
        assert access(world, subscription)
        world.collect()
    assert len(world.gateway.charges) == 15
    assert "subscription.access_ended" not in world.events(subscription)


def test_unpaid_subscription_can_be_kept_until_someone_retries_it(world):
    subscription = past_due(world, on_unpaid="keep")
    for days in (1, 2, 4, 100):
        world.wait(days=days)
        world.collect({key_of(subscription): DRY})
    assert (world.status(subscription), access(world, subscription)) == ("past_due", None)
    assert (len(world.signer.sent), world.alerts()) == (1 + 4, {})

    world.act(subscription, "retry")
    world.collect()
    period = {"start": "2027-06-02T00:00:00Z", "end": "2027-07-02T00:00:00Z"}
    assert world.read(subscription)["current_period"] == period
    assert world.status(subscription) == "active"


def test_kept_subscription_expires_once_its_plan_stops_keeping_it(world):
    subscription = past_due(world, on_unpaid="keep", retry_days=[])
    world.wait(days=50)
    world.call("PATCH", f"/plans/{subscription['plan_id']}", {"on_unpaid": "expire"})
    world.wait()
    assert world.status(subscription) == "expired"


# Trials, anchors and sums


def test_trial_ends_when_a_change_of_plan_is_paid_for(world):
    subscription = world.approved(world.plan(trial_days=14))
    world.wait(days=3)
    change(world, subscription, world.plan(gateway_plan_id=8))
    world.collect()
    now = world.read(subscription)
    assert (now["status"], now["trial_end"]) == ("active", "2027-01-18T00:00:00Z")


@on_both_databases
@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize(("limited", "second"), [(True, "pending"), (False, "trialing")])
def test_plan_can_give_one_trial_to_each_wallet(world, limited, second, together):
    plan = world.plan(trial_days=7, one_trial_per_wallet=limited)
    links = [world.link(plan) for _ in range(3)]
    approvals = [world.gateway.approve(key_of(each)) for each in links]
    approvals[1]["fromAddress"] = "0x" + approvals[0]["fromAddress"][2:].upper()
    for some in [approvals] if together else zip(approvals):
        world.deliver(*some)
    assert list(map(world.status, links)) == ["trialing", second, "trialing"]


def test_putting_a_plan_in_a_product_gives_no_second_trial(world):
    plan, product = world.plan(trial_days=7), world.post("/products", name="Reports")["id"]
    first = world.approved(plan)
    world.act(first, "cancel", immediately=True)
    world.call("PATCH", f"/plans/{plan['id']}", {"product_id": product})
    for each in (plan, world.plan(trial_days=7, product_id=product)):
        assert world.approved(each, customer_id=first["customer_id"])["status"] == "pending"


@pytest.mark.parametrize(
    ("terms", "renewals"),
    [
        ({}, ["2027-03-31", "2027-04-30"]),
        ({"interval_count": 3}, ["2027-05-31", "2027-08-31"]),
        ({"interval_unit": "week"}, ["2027-03-07", "2027-03-14"]),
    ],
)
def test_keeping_the_renewal_time_in_february_keeps_the_31st(world, terms, renewals):
    world.go_to("2027-01-31")
    subscription = world.active()
    world.go_to("2027-02-10")
    change(world, subscription, world.plan(**terms), retain_renewal_time=True)
    for date, paid_through in zip(["2027-02-28", renewals[0]], renewals, strict=True):
        world.go_to(date)
        world.collect()
        assert access(world, subscription) == paid_through


def test_one_unlimited_subscription_makes_the_customer_s_quota_unlimited(world):
    limited = world.active(world.plan(quota=10))
    use_all(world, limited)
    unlimited = world.active(customer_id=limited["customer_id"])
    assert quota(world, limited) is None
    world.act(unlimited, "cancel", immediately=True)
    assert quota(world, limited)["remaining"] == 0


# News in any order


@pytest.mark.parametrize("days_between", [0, 40])
@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_new_wallet_takes_over_whenever_the_old_one_s_revocation_is_heard_of(
    world, order, days_between
):
    subscription = world.active()
    world.act(subscription, "payment_link")
    gateway, new = world.gateway, max(world.gateway.rows)
    news = [gateway.register(new), gateway.approve(new), gateway.revoke(key_of(subscription))]
    for position in order:
        world.deliver(news[position])
        world.wait(days=days_between // 2)
    world.go_to("2027-03-20")
    world.collect()
    now = world.read(subscription)
    assert (now["status"], key_of(now), now["end_reason"]) == ("active", new, None)
    assert world.signer.sent == [key_of(subscription), new]


def test_new_wallet_that_is_heard_of_after_the_last_retry_still_pays(world):
    subscription = past_due(world, retry_days=[5])
    world.act(subscription, "payment_link")
    world.wait(days=5)
    world.collect({key_of(subscription): DRY})
    assert world.status(subscription) == "expired"
    approve_newest_link(world)
    world.collect()
    assert (world.status(subscription), access(world, subscription)) == ("active", "2027-03-15")


def test_late_approval_does_not_undo_a_cancel_that_was_asked_for(world):
    subscription = world.active()
    world.act(subscription, "payment_link")
    world.deliver(world.gateway.revoke(key_of(subscription)))
    world.act(subscription, "cancel")
    approve_newest_link(world)
    assert world.status(subscription) == "cancelled"


@pytest.mark.parametrize("step", [1, -1])
def test_change_of_plan_outranks_a_newer_wallet_link_in_either_order(world, step):
    subscription, plan = world.active(), world.plan(gateway_plan_id=8)
    world.act(subscription, "items", plan_id=plan["id"])
    world.act(subscription, "payment_link")
    keys = list(world.gateway.rows)[1:]
    for key in keys[::step]:
        world.deliver(world.gateway.approve(key))
    now = world.read(subscription)
    assert (now["plan_id"], key_of(now)) == (plan["id"], keys[0])


def test_charge_that_is_reported_too_late_to_buy_anything_is_alerted(world):
    subscription = world.approved()
    late = world.gateway.charge(key_of(subscription))
    world.go_to("2027-02-20")
    world.deliver(world.gateway.charge(key_of(subscription)), late)
    received = world.history("events", type="payment.received")
    assert [bool(each["data"]["payment_intent_id"]) for each in received] == [True, False]
    assert "bought nothing" in world.alerts()[AlertKind.UNEXPECTED_PAYMENT].message
