"""Changes of wallet and of plan."""

import pytest

from tests.merchant.stories import DRY, access, approve_newest_link, past_due
from tests.merchant.world import key_of


def test_change_of_wallet_pays_what_is_past_due_and_keeps_the_schedule(world):
    subscription = past_due(world)
    link = world.act(subscription, "payment_link")
    assert link["qr_code"].startswith("data:image/svg+xml")
    new_key = approve_newest_link(world)
    world.collect()
    world.deliver(world.gateway.revoke(key_of(subscription)))

    assert world.signer.sent[-1] == new_key
    assert (world.status(subscription), access(world, subscription)) == ("active", "2027-03-15")


def test_new_wallet_is_not_charged_while_the_old_one_s_charge_is_open(world):
    subscription = world.active()
    world.go_to("2027-02-15")
    world.run("bill")
    world.act(subscription, "payment_link")
    new_key = approve_newest_link(world)
    world.collect()
    world.collect()

    assert world.signer.sent == [key_of(subscription)] * 2
    assert key_of(world.read(subscription)) == new_key


@pytest.mark.parametrize(
    ("option", "first_payment", "paid_through"),
    [
        ({}, "2027-04-16T00:00:00Z", "2027-05-16"),
        ({"retain_renewal_time": True}, "2027-05-01T00:00:00Z", "2027-06-01"),
        # Half a month at 10 buys a quarter of a month at 20.
        ({"pro_rata_credit": True}, "2027-04-23T12:00:00Z", "2027-05-23"),
    ],
)
def test_plan_change_bills_as_its_preview_said(world, option, first_payment, paid_through):
    world.go_to("2027-04-01")
    subscription = world.active(world.plan(amount="10"))
    bigger = world.plan(amount="20", decimals=18, gateway_plan_id=8)
    world.go_to("2027-04-16")

    preview = world.act(subscription, "items", plan_id=bigger["id"], preview=True, **option)
    assert (preview["change"]["first_payment_at"], len(world.gateway.rows)) == (first_payment, 1)
    changing = world.act(subscription, "items", plan_id=bigger["id"], **option)
    assert (changing["plan_id"], changing["pending_plan_id"]) == (
        subscription["plan_id"],
        bigger["id"],
    )
    new_key = approve_newest_link(world)
    assert world.read(subscription)["next_payment_at"] == first_payment

    world.go_to(first_payment)
    world.collect(amount=20 * 10**18)
    assert world.signer.sent == [key_of(subscription), new_key]
    assert world.read(subscription)["paid_through"][:10] == paid_through
    assert world.history("payments")[-1]["amount"] == "20.00"


def test_old_plan_is_billed_until_the_new_one_is_approved(world):
    subscription = world.active()
    world.act(subscription, "items", plan_id=world.plan(gateway_plan_id=8)["id"])
    world.go_to("2027-02-15")
    world.run()
    assert world.signer.sent == [key_of(subscription)] * 2
    assert world.status(subscription) == "active"


def test_credit_is_worth_what_was_paid_not_what_the_plan_now_costs(world):
    cheap, dear = world.plan(amount="10"), world.plan(amount="1000", gateway_plan_id=8)
    subscription = world.active(cheap)
    world.act(subscription, "items", plan_id=dear["id"], retain_renewal_time=True)
    approve_newest_link(world)
    back = world.act(subscription, "items", plan_id=cheap["id"], pro_rata_credit=True, preview=True)
    assert back["change"]["first_payment_at"] == "2027-02-15T00:00:00Z"


def test_plan_changes_that_make_no_sense_are_refused(world):
    subscription, euro = world.active(), world.plan(currency="EURC")["id"]
    both = {"pro_rata_credit": True, "retain_renewal_time": True}
    assert world.refusal(subscription, "items", plan_id=euro, pro_rata_credit=True)[0] == 400
    assert world.refusal(subscription, "items", plan_id=euro, **both)[0] == 400
    assert world.refusal(subscription, "items", plan_id=subscription["plan_id"])[0] == 400
    once = world.plan(interval_unit=None)["id"]
    assert world.refusal(subscription, "items", plan_id=once) == (409, "one_time_plan")


@pytest.mark.parametrize("news", ["during a charge", "out of order", "by polling"])
def test_revoking_the_new_wallet_never_returns_billing_to_the_old_one(world, news):
    subscription = world.active()
    if news == "during a charge":
        world.go_to("2027-02-15")
        world.run("bill")
    world.act(subscription, "payment_link")
    key = max(world.gateway.rows)
    both = [world.gateway.approve(key), world.gateway.revoke(key)]
    if news == "by polling":
        world.run("reconcile")
    else:
        world.deliver(*(both[::-1] if news == "out of order" else both))
    world.deliver(*world.land())
    sent = list(world.signer.sent)

    assert world.refusal(subscription, "reactivate") == (409, "authorization_revoked")
    world.go_to("2027-03-15")
    world.collect()
    assert world.signer.sent == sent


def test_new_plan_paid_for_while_cancelled_is_not_billed_again_on_reactivating(world):
    subscription = world.active()
    world.act(subscription, "items", plan_id=world.plan(gateway_plan_id=8)["id"])
    world.act(subscription, "cancel")
    world.deliver(world.gateway.charge(approve_newest_link(world)))

    world.act(subscription, "reactivate")
    world.collect()

    assert (len(world.gateway.charges), access(world, subscription)) == (2, "2027-03-15")


@pytest.mark.parametrize(
    ("option", "failure", "features"),
    [
        ({}, None, ["old", "new", "new"]),
        ({}, DRY, ["old", "old", "old"]),
        ({"retain_renewal_time": True}, None, ["old", "old", "old"]),
        ({"pro_rata_credit": True}, None, ["new", "new", "new"]),
    ],
)
def test_features_follow_what_was_paid_for(world, option, failure, features):
    subscription = world.active(world.plan(features=["old"]))
    plan = world.plan(gateway_plan_id=8, features=["new"])
    world.act(subscription, "items", plan_id=plan["id"], **option)
    key = approve_newest_link(world)

    seen = world.entitlements(subscription)["features"]
    world.collect({key: failure})
    seen += world.entitlements(subscription)["features"]
    world.go_to("2027-02-14")
    seen += world.entitlements(subscription)["features"]
    assert seen == features

    world.go_to("2027-02-15")
    world.collect()
    assert world.entitlements(subscription)["features"] == ["new"]


@pytest.mark.parametrize(("used", "total"), [(0, 96), (5, 50), (9, 10)])
def test_used_quota_counts_against_a_credit(world, used, total):
    subscription = world.active(world.plan(quota=10))
    if used:
        world.act(subscription, "usage", quantity=used)
    world.wait(days=1)
    plan = world.plan(gateway_plan_id=8, quota=100)
    world.act(subscription, "items", plan_id=plan["id"], pro_rata_credit=True)
    approve_newest_link(world)
    quota = {"total": total, "used": 0, "remaining": total}
    assert world.entitlements(subscription)["quota"] == quota


def test_wallet_link_for_the_plan_that_was_left_neither_undoes_the_change_nor_cancels(world):
    subscription, plan = world.active(), world.plan(gateway_plan_id=8)
    world.act(subscription, "items", plan_id=plan["id"])
    for_plan = max(world.gateway.rows)
    world.act(subscription, "payment_link")
    world.deliver(world.gateway.approve(for_plan))
    assert world.read(subscription)["payment_url"] is None

    world.deliver(world.gateway.revoke(approve_newest_link(world)))

    now = world.read(subscription)
    assert (now["status"], now["plan_id"], key_of(now)) == ("active", plan["id"], for_plan)


def test_preview_promises_no_payment_where_nothing_renews(world):
    subscription, plan = world.active(auto_renew=False), world.plan(gateway_plan_id=8)
    options = {"plan_id": plan["id"], "retain_renewal_time": True, "preview": True}
    assert world.act(subscription, "items", **options)["change"]["first_payment_at"] is None
