"""Recording refunds, and checking them against the chain."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

from merchant.receipts import reading
from merchant.rules.alerts import AlertKind
from tests.merchant import schemas
from tests.merchant.reader.chain import TREASURY
from tests.merchant.stories import access
from tests.merchant.stubs import PRICE, digest
from tests.merchant.world import on_both_databases

HASH = digest("a refund")
TEN = 10_000_000
MISMATCH = AlertKind.REFUND_MISMATCH


def paid(world, subscription):
    return world.history("payments", subscription)[-1]


def ask(world, payment, amount, **fields):
    return world.request("POST", f"/payments/{payment['id']}/refunds", {"amount": amount, **fields})


def refund(world, payment, amount, **fields):
    response = ask(world, payment, amount, **fields)
    assert response.status_code == 201, response.text
    return response.json


def refusal(response):
    return response.status_code, response.json["error"]["code"]


def checks(world):
    world.run("chain_check")
    return [each["chain_check"] for each in world.history("refunds")]


def wallet(subscription):
    return subscription["authorization"]["wallet"]


def test_parts_add_up_to_the_payment_and_no_further(world):
    subscription = world.active()
    payment = paid(world, subscription)
    first = refund(world, payment, "10", tx_hash=HASH[2:].upper(), reason="Outage")
    assert (first["amount"], first["tx_hash"], first["reason"]) == ("10.00", HASH, "Outage")
    assert refusal(ask(world, payment, "1", tx_hash=HASH)) == (409, "refund_already_recorded")
    assert refusal(ask(world, payment, "19.990001")) == (409, "refund_exceeds_payment")
    second = refund(world, payment, "19.99")
    assert refusal(ask(world, payment, "0.000001")) == (409, "refund_exceeds_payment")

    assert paid(world, subscription) == payment | {"amount_refunded": "29.99"}
    assert world.get(f"/payments/{payment['id']}/refunds")["data"] == [second, first]
    events = world.history("events", type="payment.refunded")
    assert [each["data"]["refund"] for each in events] == [first, second]
    assert [each["data"]["amount_refunded"] for each in events] == ["10.00", "29.99"]
    assert world.read(subscription)["next_payment_at"] == subscription["next_payment_at"]


def test_bad_input_is_refused_by_name(world):
    payment = paid(world, world.active())
    for name, value in [
        *(("amount", each) for each in ("0", "-1", 5, "1e1", "0.0000001", "", None)),
        *(("tx_hash", each) for each in ("0x12", 7, payment["tx_hash"])),
        ("reason", "x" * 2001),
    ]:
        response = ask(world, payment, **{"amount": "1", name: value})
        assert (response.status_code, response.json["error"]["param"]) == (400, name), value
    assert ask(world, {"id": "pay_0"}, "1").status_code == 404
    assert world.history("refunds") == []


@on_both_databases
def test_refunds_that_arrive_at_once_never_exceed_the_payment(world):
    subscription = world.active()
    payment, start = paid(world, subscription), Barrier(6)

    def send(_):
        start.wait()
        return ask(world, payment, "10").status_code

    with ThreadPoolExecutor(start.parties) as pool:
        assert sorted(pool.map(send, range(start.parties))) == [201] * 2 + [409] * 4
    assert paid(world, subscription)["amount_refunded"] == "20.00"
    assert len(world.history("refunds")) == 2


def test_refund_may_end_access_and_then_nothing_is_billed(world):
    subscription = world.active()
    refund(world, paid(world, subscription), "29.99", end_access=True)
    assert (access(world, subscription), world.read(subscription)["end_reason"]) == (
        None,
        "refunded",
    )
    assert world.events(subscription)[-3:] == [
        "payment.refunded",
        "subscription.cancelled",
        "subscription.access_ended",
    ]
    world.go_to("2027-02-15")
    world.collect()
    assert len(world.gateway.charges) == 1


def test_money_that_was_refunded_is_not_credited_to_another_plan_too(world):
    subscription, other = world.active(), world.plan(gateway_plan_id=8)

    def first_charge():
        wish = {"plan_id": other["id"], "pro_rata_credit": True, "preview": True}
        return world.act(subscription, "items", **wish)["change"]["first_payment_at"][:10]

    assert first_charge() == "2027-02-15"
    half = refund(world, paid(world, subscription), "14.995")
    assert first_charge() == "2027-01-30"
    world.post(f"/refunds/{half['id']}/void")
    assert first_charge() == "2027-02-15"


def test_voided_refund_frees_its_amount_once(world):
    subscription = world.active()
    payment = paid(world, subscription)
    mistake = refund(world, payment, "29.99", tx_hash=HASH)
    for _ in range(2):
        assert world.post(f"/refunds/{mistake['id']}/void")["voided_at"]
    assert paid(world, subscription) == payment
    refund(world, payment, "2.99", tx_hash=HASH)
    assert world.events(subscription).count("payment.refund_voided") == 1
    assert {"payment.refunded", "payment.refund_voided"} < schemas.check_events(
        world.history("events")
    )


def test_payment_corrected_to_less_than_was_refunded_raises_an_alert(world):
    subscription = world.approved()
    world.run("timeline", "bill")
    (callback,) = world.land(amount=TEN)
    world.run("reconcile")
    made = refund(world, paid(world, subscription), "29.99")
    world.deliver(callback)
    assert "only 10.00 USDT was paid" in world.alerts()[MISMATCH].message
    world.post(f"/refunds/{made['id']}/void")
    assert MISMATCH not in world.alerts()


def test_refund_of_a_payment_that_is_then_voided_raises_an_alert_and_stays_shown(world, chain):
    subscription = world.approved()
    world.run("timeline", "bill")
    (callback,) = chain.land()
    chain.mine(callback["transferHash"])
    world.deliver(callback)
    payment = paid(world, subscription)
    first, second = (refund(world, payment, "5") for _ in range(2))
    world.run()
    world.post(f"/payments/{payment['id']}/void")
    assert "the payment has been voided" in world.alerts()[MISMATCH].message
    assert refusal(ask(world, payment, "1")) == (409, "invalid_state")
    with world.context.database.read() as tx:
        assert "5.00 USDT was refunded" in reading.read(tx, payment["id"]).changes[-1]
    for made, still_open in ((first, True), (second, False)):
        world.post(f"/refunds/{made['id']}/void")
        assert (MISMATCH in world.alerts()) == still_open


@pytest.mark.parametrize("decision", ["retire", "accept"])
@pytest.mark.parametrize(("amount", "until"), [("10", None), ("4", "2027-02-15")])
def test_short_payment_that_was_refunded_in_full_buys_nothing(world, decision, amount, until):
    subscription = world.approved()
    world.collect(amount=TEN)
    payment = paid(world, subscription)
    refund(world, payment, amount)
    whose = f"plans/{payment['plan_id']}" if decision == "retire" else f"payments/{payment['id']}"
    world.post(f"/{whose}/{decision}")
    world.collect()
    assert (access(world, subscription), len(world.gateway.charges)) == (until, 1)
    assert world.alerts() == {}


@pytest.mark.parametrize(
    ("amount", "elsewhere", "state", "verdict"),
    [
        (TEN, (), "final", "confirmed"),
        (TEN, (), "mined", "unchecked"),
        (TEN, (), "reverted", "contradicted"),
        (TEN - 1, (), "final", "contradicted"),
        (TEN, ("0x" + "22" * 20,), "final", "contradicted"),
        (TEN, (None, "0x" + "99" * 20), "final", "contradicted"),
    ],
)
def test_hash_must_bring_the_amount_of_the_token_to_the_wallet_that_paid(
    world, chain, payer, amount, elsewhere, state, verdict
):
    recipient, *token = elsewhere or [None]
    chain.mine(HASH, (TREASURY, amount, recipient or wallet(payer), *token), state=state)
    made = refund(world, paid(world, payer), "10", tx_hash=HASH)
    assert checks(world) == [verdict]
    assert list(world.alerts()) == ([MISMATCH] if verdict == "contradicted" else [])
    voided = world.request("POST", f"/refunds/{made['id']}/void", {})
    assert (voided.status_code, world.alerts()) == (409 if verdict == "confirmed" else 200, {})


def test_transaction_that_never_appears_is_contradicted_after_a_wait(world, chain, payer):
    refund(world, paid(world, payer), "10", tx_hash=HASH)
    assert checks(world) == ["unchecked"]
    world.wait(seconds=16 * 60)
    assert checks(world) == ["contradicted"]


def test_one_transfer_may_refund_two_payments_but_is_not_counted_twice(world, chain, payer):
    for day in ("2027-02-15", "2027-03-15"):
        world.go_to(day)
        chain.collect()
    chain.mine(HASH, (TREASURY, 2 * PRICE, wallet(payer)))
    seen = []
    for payment in world.history("payments"):
        refund(world, payment, "29.99", tx_hash=HASH)
        seen.append((checks(world), MISMATCH in world.alerts()))
    assert seen == [
        (["contradicted"], True),
        (["confirmed", "confirmed"], False),
        (["confirmed", "confirmed", "contradicted"], True),
    ]
