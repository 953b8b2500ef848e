"""Polling the list, and what it makes of money that it finds."""

import pytest

from merchant.rules.alerts import AlertKind
from merchant.rules.calendar import iso
from tests.merchant import stubs
from tests.merchant.world import key_of, on_both_databases

pytestmark = on_both_databases


def test_polling_alone_finds_approval_payment_and_revocation(world):
    subscription = world.link()
    world.gateway.approve(key_of(subscription))
    world.run()
    world.land()
    world.run()
    assert world.status(subscription) == "active"
    (payment,) = world.history("payments")
    assert (payment["amount"], payment["amount_confirmed"]) == ("29.99", False)

    world.gateway.revoke(key_of(subscription))
    world.run()
    assert world.read(subscription)["end_reason"] == "revoked"


@pytest.mark.parametrize("callback_first", [True, False])
def test_callback_and_poll_make_one_payment(world, callback_first):
    subscription = world.approved()
    world.run("bill")
    # A fee bump gave the row another hash than the callback's.
    (callback,) = world.land(amount=stubs.PRICE + 1)
    world.gateway.rows[key_of(subscription)]["transferHash"] = "CD" * 32
    steps = [lambda: world.deliver(callback), lambda: world.run("reconcile")]
    for step in (steps if callback_first else steps[::-1]) * 2:
        step()

    (payment,) = world.history("payments")
    assert (payment["amount"], payment["source"]) == ("29.990001", "callback")
    assert world.read(subscription)["paid_through"] == "2027-02-15T00:00:00Z"


def test_revocation_that_blanks_the_next_pay_time_is_no_new_payment(world):
    subscription = world.active()
    world.gateway.revoke(key_of(subscription))
    world.gateway.rows[key_of(subscription)]["nextPayTime"] = 0
    world.run()
    assert len(world.history("payments")) == 1


@pytest.mark.parametrize("polled_first", [True, False])
@pytest.mark.parametrize("renewal", [True, False])
def test_short_payment_grants_nothing_and_is_not_charged_again(world, polled_first, renewal):
    subscription = world.active() if renewal else world.approved()
    world.go_to("2027-02-15")
    world.run("bill")
    callbacks = world.land(amount=1)
    if polled_first:
        world.run("reconcile")
    world.deliver(*callbacks)
    sent = len(world.signer.sent)
    world.run()

    now = world.read(subscription)
    expected = ("active", "2027-02-15T00:00:00Z") if renewal else ("pending", None)
    assert (now["status"], now["paid_through"]) == expected
    assert world.history("payment_intents", subscription)[-1]["status"] == "requires_action"
    assert world.history("payments")[-1]["amount"] == "0.000001"
    assert AlertKind.UNDERPAID in world.alerts()
    assert len(world.signer.sent) == sent


def test_money_that_we_did_not_ask_for_buys_the_earliest_unpaid_period(world):
    subscription = world.active()
    world.deliver(world.gateway.charge(key_of(subscription)))
    assert world.read(subscription)["current_period"]["end"] == "2027-02-15T00:00:00Z"

    world.go_to("2027-02-20")
    world.collect()
    assert len(world.signer.sent) == 1
    assert world.read(subscription)["current_period"] == {
        "start": "2027-02-15T00:00:00Z",
        "end": "2027-03-15T00:00:00Z",
    }


def test_payment_after_expiry_leaves_it_cancelled_with_its_period(world):
    subscription = world.active(auto_renew=False)
    world.go_to("2027-02-16")
    assert world.status(subscription) == "expired"

    world.deliver(world.gateway.charge(key_of(subscription)))
    now = world.read(subscription)
    assert (now["status"], now["effective_end"]) == ("cancelled", "2027-03-15T00:00:00Z")


def test_link_lapses_only_once_the_gateway_confirms_it(world):
    subscription = world.link()
    world.gateway.stop()
    world.wait(days=1)
    assert "reconcile" in world.run()
    assert world.status(subscription) == "pending"
    assert AlertKind.GATEWAY_ERROR in world.alerts()

    world.gateway.start()
    world.run()
    assert world.read(subscription)["end_reason"] == "link_lapsed"
    assert world.alerts() == {}


def test_link_lapses_when_the_gateway_has_no_row_but_not_when_it_is_unreadable(world):
    plan = world.plan()
    absent, unreadable = world.link(plan), world.link(plan)
    del world.gateway.rows[key_of(absent)]
    world.gateway.rows[key_of(unreadable)]["subscriptionStatus"] = 99
    world.wait(days=1)
    world.run()
    assert (world.status(absent), world.status(unreadable)) == ("expired", "pending")


@pytest.mark.parametrize(
    ("meanwhile", "status"), [(None, "active"), ("cancel", "expired"), ("subscribe", "expired")]
)
def test_late_approval_is_honoured_unless_overtaken(world, meanwhile, status):
    plan = world.plan()
    subscription = world.link(plan)
    world.wait(days=1)
    world.run()
    if meanwhile == "cancel":
        world.act(subscription, "cancel")
    elif meanwhile == "subscribe":
        world.link(plan, customer_id=subscription["customer_id"])

    world.deliver(world.gateway.approve(key_of(subscription)))
    world.collect()
    assert world.status(subscription) == status
    assert len(world.signer.sent) == (status == "active")


def test_unknown_rows_are_reported_and_never_billed(world):
    ours = world.approved()
    world.gateway.approve(stranger := world.gateway.add_row(7, 139, "stranger"))
    world.run()

    assert world.signer.sent == [key_of(ours)]
    assert str(stranger) in world.alerts()[AlertKind.UNKNOWN_SUBSCRIPTIONS].message


def test_row_with_another_plan_is_not_billed_until_it_matches(world):
    subscription = world.active()
    world.go_to("2027-02-15")
    row = world.gateway.rows[key_of(subscription)]
    row["planId"] = 8
    world.run()
    assert (len(world.signer.sent), list(world.alerts())) == (1, [AlertKind.ROW_MISMATCH])

    row["planId"] = "7"
    world.run()
    assert (len(world.signer.sent), world.alerts()) == (2, {})


def test_one_unreadable_row_does_not_stop_the_others(world):
    plan = world.plan()
    keys = [key_of(world.link(plan)) for _ in range(3)]
    for key in keys:
        world.gateway.approve(key)
    world.gateway.rows[keys[0]]["userHash"] = "not hex"
    world.run()

    assert world.signer.sent == keys[1:]
    assert "userHash" in world.alerts()[AlertKind.ROWS_UNREADABLE].message


def test_correcting_the_time_zone_after_a_charge_neither_stops_billing_nor_books_it_again(
    world, tmp_path
):
    subscription = world.active()
    row = world.gateway.rows[key_of(subscription)]
    row["nextPayTime"] = iso(row["nextPayTime"]).removesuffix("Z")
    (tmp_path / "profile.toml").write_text('[format]\ntime_zone = "+08:00"')
    world.restart(PAY_PROFILE="profile.toml")

    world.go_to("2027-02-15")
    world.run("bill")

    assert (len(world.signer.sent), len(world.history("payments"))) == (2, 1)


def test_late_news_of_a_charge_whose_period_has_gone_by_is_booked_and_buys_nothing(world):
    subscription = world.approved()
    january = world.gateway.charge(key_of(subscription))
    world.go_to("2027-02-15")
    world.gateway.charge(key_of(subscription))
    world.run("reconcile")

    world.deliver(january)

    assert world.read(subscription)["paid_through"] == "2027-03-15T00:00:00Z"
    assert [bool(each["payment_intent_id"]) for each in world.history("payments")] == [True, False]


def test_polling_finds_our_first_charge_however_little_it_moved_the_next_pay_time(world):
    subscription, world.gateway.interval = world.approved(), 1
    world.run("bill")
    world.land()
    world.wait(seconds=60)
    world.run("reconcile")
    assert world.status(subscription) == "active"


@pytest.mark.parametrize("whose", ["the approval", "a failed charge"])
def test_hash_in_a_row_whose_next_pay_time_has_not_moved_is_no_payment(world, whose):
    subscription = world.approved()
    row = world.gateway.rows[key_of(subscription)]
    if whose == "a failed charge":
        world.wait(days=1)
        row["nextPayTime"] = world.clock.now()
        world.run("bill")
    row["transferHash"] = "ab" * 32

    world.run("reconcile")

    assert (world.status(subscription), world.history("payments")) == ("pending", [])
