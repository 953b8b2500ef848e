"""Payments that differ from the plan's price, and what the operator can do about them."""

import pytest

from merchant.rules.alerts import AlertKind
from tests.merchant.stories import access, approve_newest_link
from tests.merchant.stubs import PRICE
from tests.merchant.world import key_of, on_both_databases

TENFOLD, SHORT = 299_900_000, 25_000_000


def charged(world, amount, plan=None, **fields):
    subscription = world.approved(plan, **fields)
    world.collect(amount=amount)
    return world.read(subscription)


def renew(world, date, amount):
    """Who is charged on that date."""
    before = len(world.gateway.charges)
    world.go_to(date)
    world.collect(amount=amount)
    return world.gateway.charges[before:]


def accept_payment(world):
    (payment,) = world.history("payments", disputed="true")
    return world.post(f"/payments/{payment['id']}/accept")


def pay(world, subscription):
    world.post(f"/payment_intents/{world.history('payment_intents', subscription)[-1]['id']}/pay")


@pytest.mark.parametrize("amount", [TENFOLD, PRICE + 1, PRICE - 1, 0])
def test_another_price_is_charged_once_and_then_held(world, amount):
    charged(world, amount, auto_pay_limit="30")
    assert "where the plan is 29.99" in world.alerts()[AlertKind.PRICE_MISMATCH].message
    assert renew(world, "2027-02-15", amount) == renew(world, "2027-03-15", amount) == []


@on_both_databases
@pytest.mark.parametrize("paid_before", [False, True])
def test_whole_plan_is_held_only_if_it_was_never_paid_its_price(world, paid_before):
    plan = world.plan()
    if paid_before:
        world.active(plan)
    charged(world, TENFOLD, plan)
    same, other = world.active(plan), world.active(world.plan(gateway_plan_id=8))
    assert (same["status"], other["status"]) == ("active" if paid_before else "pending", "active")


def test_amount_that_the_gateway_did_not_report_proves_no_price(world):
    plan = world.plan()
    polled = world.approved(plan)
    world.run("bill")
    world.land()
    world.run("tracking", "reconcile")
    assert (world.status(polled), world.alerts()) == ("active", {})
    charged(world, TENFOLD, plan)
    assert world.active(plan)["status"] == "pending"


def test_callback_that_corrects_a_polled_payment_holds_billing_and_tells_the_backend(world):
    subscription = world.approved()
    world.run("bill")
    late = world.land(amount=TENFOLD)
    world.run("tracking", "reconcile")
    world.deliver(*late)
    (event,) = world.history("events", type="payment.corrected")
    assert event["data"]["amount"] == "299.90"
    assert world.alerts()[AlertKind.PRICE_MISMATCH].subscription_id == subscription["id"]
    assert renew(world, "2027-02-15", TENFOLD) == []


def test_accepted_short_payment_buys_its_period_and_the_plan_keeps_its_price(world):
    subscription = charged(world, SHORT)
    assert access(world, subscription) is None
    payment = accept_payment(world)
    assert (access(world, subscription), world.alerts()) == ("2027-02-15", {})
    assert payment["payment_intent_id"]
    assert world.request("POST", f"/payments/{payment['id']}/accept").status_code == 409
    assert renew(world, "2027-02-15", PRICE) == [key_of(subscription)]
    assert world.alerts() == {}


def test_pay_call_after_a_short_payment_charges_the_period_again(world):
    subscription = charged(world, SHORT)
    pay(world, subscription)
    world.collect()
    assert access(world, subscription) == "2027-02-15"
    assert AlertKind.PRICE_MISMATCH not in world.alerts()
    assert [bool(each["payment_intent_id"]) for each in world.history("payments")] == [False, True]


def test_after_an_accepted_overpayment_the_next_charge_needs_approval(world):
    subscription = charged(world, TENFOLD)
    accept_payment(world)
    assert (access(world, subscription), world.alerts()) == ("2027-02-15", {})
    assert renew(world, "2027-02-15", PRICE) == []
    pay(world, subscription)
    assert renew(world, "2027-02-15", PRICE) == [key_of(subscription)]


@pytest.mark.parametrize("paid_before", [False, True])
def test_accepting_one_overpayment_overcharges_nobody_else_on_a_held_plan(world, paid_before):
    plan = world.plan()
    if paid_before:
        world.active(plan)
    charged(world, TENFOLD, plan)
    other = world.approved(plan, auto_pay_limit="30")
    accept_payment(world)
    assert renew(world, "2027-01-15", PRICE) == ([key_of(other)] if paid_before else [])
    intent = world.history("payment_intents", other)[-1]
    expected = ("succeeded", "29.99") if paid_before else ("requires_action", "299.90")
    assert (intent["status"], intent["amount"]) == expected


@on_both_databases
def test_accepting_a_lower_price_lets_short_payments_buy_their_periods(world):
    plan = world.plan(amount="49.50", trial_days=7)
    both = [world.approved(plan), world.approved(plan)]
    assert len(renew(world, "2027-01-22", 45_000_000)) == 2
    assert renew(world, "2027-01-25", 45_000_000) == []

    assert world.post(f"/plans/{plan['id']}/accept_price", amount="45")["amount"] == "45.00"

    assert [(world.status(each), access(world, each)) for each in both] == [
        ("active", "2027-02-22")
    ] * 2
    assert renew(world, "2027-01-26", 45_000_000) == []
    assert len(renew(world, "2027-02-22", 45_000_000)) == 2
    assert world.alerts() == {}


@on_both_databases
def test_higher_price_is_charged_only_to_those_who_have_approved_it(world):
    plan = world.plan()
    paid = charged(world, TENFOLD, plan)
    waiting = world.approved(plan)
    world.post(f"/plans/{plan['id']}/accept_price", amount="299.90")
    newcomer = world.approved(plan)
    assert renew(world, "2027-01-15", TENFOLD) == [key_of(newcomer)]
    held = world.history("payment_intents", waiting)[-1]
    assert (held["status"], held["amount"]) == ("requires_action", "299.90")

    assert renew(world, "2027-02-15", TENFOLD) == [key_of(newcomer)]
    pay(world, paid)
    assert renew(world, "2027-02-15", TENFOLD) == [key_of(paid)]
    assert sorted(renew(world, "2027-03-15", TENFOLD)) == [key_of(paid), key_of(newcomer)]


@pytest.mark.parametrize("amount", ["26", "0", "25.0000001"])
def test_only_a_price_that_the_gateway_charged_can_be_accepted(world, amount):
    plan_id = charged(world, SHORT)["plan_id"]
    reply = world.request("POST", f"/plans/{plan_id}/accept_price", {"amount": amount})
    assert (reply.status_code, reply.json["error"]["param"]) == (400, "amount")


@on_both_databases
@pytest.mark.parametrize("amount", [SHORT, TENFOLD])
def test_retired_plan_is_never_charged_again_and_what_was_paid_is_kept(world, amount):
    plan, mover = world.plan(), world.active(world.plan(gateway_plan_id=8))
    world.act(mover, "items", plan_id=plan["id"])
    offer = max(world.gateway.rows)
    paid, waiting = charged(world, amount, plan), world.approved(plan)

    assert world.post(f"/plans/{plan['id']}/retire")["retired"]
    world.deliver(world.gateway.approve(offer))

    assert renew(world, "2027-01-16", PRICE) == []
    assert (access(world, paid), world.alerts()) == ("2027-02-15", {})
    assert {world.read(each)["end_reason"] for each in (paid, waiting)} == {"plan_retired"}
    assert world.refusal(paid, "reactivate") == (409, "invalid_state")
    assert world.request("PATCH", f"/plans/{plan['id']}", {"archived": False}).status_code == 409
    assert renew(world, "2027-02-15", PRICE) == [key_of(mover)]


def test_overpayment_earns_no_more_credit_than_the_plan_s_price(world):
    subscription = charged(world, TENFOLD)
    other = world.plan(gateway_plan_id=8)["id"]
    world.act(subscription, "items", plan_id=other, pro_rata_credit=True)
    approve_newest_link(world)
    assert access(world, subscription) == "2027-02-15"


def test_charge_that_no_node_has_taken_is_withdrawn_when_its_plan_is_held(world):
    plan = world.plan()
    world.approved(plan)
    world.run("bill")
    wrong = world.land(amount=TENFOLD)
    world.approved(plan)
    world.run("bill")
    world.signer.pending[0]["accepted"] = False
    world.run("tracking")
    assert not world.signer.calls("/abandon")
    world.deliver(*wrong)
    world.run("tracking")
    assert world.signer.calls("/abandon")
