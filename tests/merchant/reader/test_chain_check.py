"""The books against the chain: the worker's check, voiding, and the audit."""

import json

import pytest

from merchant.reader import audit
from merchant.rules import transfers
from merchant.rules.alerts import AlertKind
from tests.merchant.reader.chain import COLLECTOR, TREASURY, approved_with
from tests.merchant.stubs import PRICE, digest
from tests.merchant.world import key_of, on_both_databases

FEE = 300_000
CONTRADICTED, UNREPORTED = AlertKind.PAYMENT_CONTRADICTED, AlertKind.UNREPORTED_TRANSFER


def last_payment(world, subscription):
    return world.history("payments", subscription)[-1]


def checked(world, subscription):
    world.run("chain_check")
    return last_payment(world, subscription)["chain_check"]


def wallet(subscription):
    return subscription["authorization"]["wallet"]


def pay_without_moving_money(world, chain, subscription):
    world.run("timeline", "bill")
    (callback,) = chain.land()
    chain.mine(callback["transferHash"])
    world.deliver(callback)
    assert checked(world, subscription) == "contradicted"
    return callback


def run_audit(cli, *arguments, code):
    return json.loads(cli("audit", "--json", *arguments, code=code).stdout)


@pytest.mark.parametrize(
    ("moves", "verdict"),
    [
        ([(PRICE,)], "confirmed"),
        ([(PRICE - FEE,), (FEE, COLLECTOR)], "confirmed"),
        ([(PRICE,), (FEE, COLLECTOR)], "confirmed"),
        ([], "contradicted"),
        ([(PRICE - 1,)], "contradicted"),
        ([(PRICE + 1,)], "contradicted"),
        ([(PRICE, TREASURY, "0x" + "99" * 20)], "contradicted"),
        ([(PRICE // 2,), (PRICE // 2,)], "contradicted"),
    ],
)
def test_payment_needs_its_amount_of_its_token_from_its_wallet(world, chain, payer, moves, verdict):
    payment = last_payment(world, payer)
    assert payment["chain_check"] == "unchecked"
    stranger = ("0x" + "22" * 20, PRICE)
    chain.mine(payment["tx_hash"], stranger, *((wallet(payer), *each) for each in moves))
    assert checked(world, payer) == verdict
    assert list(world.alerts()) == ([CONTRADICTED] if verdict == "contradicted" else [])
    assert world.entitlements(payer)["has_access"]


def test_only_a_final_transaction_decides(world, chain, payer):
    tx_hash = last_payment(world, payer)["tx_hash"]
    chain.mine(tx_hash, state="mined")
    assert checked(world, payer) == "unchecked"
    chain.mine(tx_hash, state="reverted")
    assert checked(world, payer) == "contradicted"


@pytest.mark.parametrize("count", [1, 2])
def test_wallet_twice_in_a_batch_needs_two_transfers(world, chain, count):
    first = world.approved()
    second = approved_with(world, first)
    chain.collect()
    chain.mine(last_payment(world, first)["tx_hash"], *[(wallet(first), PRICE)] * count)
    verdicts = sorted(checked(world, each) for each in (first, second))
    assert verdicts == ["confirmed", "confirmed" if count == 2 else "contradicted"]


def test_invented_hash_is_contradicted_only_by_a_node_that_has_that_time(world, chain, payer, cli):
    world.go_to("2027-02-15")
    world.deliver(world.gateway.charge(key_of(payer), digest("invented")))
    assert checked(world, payer) == "unchecked"
    world.wait(seconds=3600)
    history, chain.transactions = chain.transactions, {}
    assert checked(world, payer) == "unchecked"
    said = cli("audit").output
    assert "NOT CHECKED on chain 139, 3 in all: the node does not have its transaction" in said
    assert "Checked 0 payments and 0 transactions of ours: 0 differences. Could not check 3" in said
    chain.transactions = history
    assert checked(world, payer) == "contradicted"


def test_node_that_mislays_one_receipt_contradicts_only_until_it_is_back(world, chain, payer):
    world.go_to("2027-02-15")
    chain.collect()
    tx_hash = last_payment(world, payer)["tx_hash"][2:]
    receipt = chain.transactions.pop(tx_hash)
    world.wait(seconds=3600)
    assert checked(world, payer) == "contradicted"
    chain.transactions[tx_hash] = receipt
    assert (checked(world, payer), world.alerts()) == ("confirmed", {})


def test_reader_that_gives_funds_but_no_transactions_alerts_once(world, chain, payer):
    down = 503, {"code": 0, "msg": "node_down"}
    chain.intercept = lambda request, answer: down if "transactions" in request.path else None
    for _ in range(3):
        world.run("chain_check")
    assert [each["type"] for each in world.history("events")].count("operator.alert") == 1
    chain.intercept = None
    assert (checked(world, payer), world.alerts()) == ("confirmed", {})


def test_transaction_that_cannot_be_read_holds_up_no_other(world, chain, payer):
    world.wait(seconds=60)
    newer = world.approved(payer["plan"])
    chain.collect()
    unreadable = last_payment(world, newer)["tx_hash"][2:]
    down = 503, {"code": 0, "msg": "node_down"}
    chain.intercept = lambda request, answer: down if unreadable in request.path else None
    world.run("chain_check")
    assert (checked(world, payer), checked(world, newer)) == ("confirmed", "unchecked")
    assert list(world.alerts()) == [AlertKind.READER_FAILING]


def test_audit_finds_a_whole_run_of_invented_hashes(world, chain, payer, cli):
    for number in range(7):
        subscription = world.approved(payer["plan"])
        world.deliver(world.gateway.charge(key_of(subscription), digest(f"invented {number}")))
    world.wait(seconds=3600)
    report = run_audit(cli, code=1)
    assert (len(report["differences"]), report["unchecked"]) == (7, [])


def test_corrected_amount_is_checked_afresh(world, chain):
    subscription = world.approved()
    world.run("bill")
    (callback,) = world.land(amount=PRICE + FEE)
    chain.mine(callback["transferHash"], (wallet(subscription), PRICE + FEE))
    world.run("reconcile")
    assert checked(world, subscription) == "contradicted"
    world.deliver(callback)
    assert checked(world, subscription) == "confirmed"
    assert CONTRADICTED not in world.alerts()


@on_both_databases
def test_voiding_takes_access_back_and_charges_again_only_on_a_pay_call(world, chain, operator):
    subscription = world.approved()
    lie = pay_without_moving_money(world, chain, subscription)
    page = operator.open("/admin/attention")
    assert lie["transferHash"] in page.section("payment_contradicted")
    assert page.press("Void the payment").status == 400
    page.press("Void the payment", checked="yes")
    assert not world.entitlements(subscription)["has_access"]
    assert world.alerts() == {}
    assert "0.00 USDT 0 payments" in operator.open("/admin").section("collected")

    world.deliver(lie)
    world.run()
    assert (world.status(subscription), len(world.signer.sent)) == ("pending", 1)
    assert world.events(subscription).count("payment.voided") == 1

    # The gateway puts its row right, and the true charge has the next pay time of the false one.
    world.gateway.rows[key_of(subscription)].update(
        nextPayTime=world.clock.now(), transferHash=None
    )
    intent = world.history("payment_intents", subscription)[-1]
    assert (intent["status"], intent["amount_received"]) == ("requires_action", "0.00")
    world.post(f"/payment_intents/{intent['id']}/pay")
    chain.collect()
    assert (world.status(subscription), checked(world, subscription)) == ("active", "confirmed")
    assert [bool(each["voided_at"]) for each in world.history("payments")] == [True, False]


def test_voiding_an_old_payment_leaves_later_time_alone(world, chain):
    subscription = world.approved()
    pay_without_moving_money(world, chain, subscription)
    false = last_payment(world, subscription)
    world.go_to("2027-02-15")
    chain.collect()
    before = world.read(subscription)
    for _ in range(2):
        assert world.post(f"/payments/{false['id']}/void")["voided_at"]
    assert world.read(subscription)["access"] == before["access"]


def test_only_a_contradicted_payment_can_be_voided(world, payer):
    refusal = world.request("POST", f"/payments/{last_payment(world, payer)['id']}/void", {})
    assert (refusal.status_code, refusal.json["error"]["code"]) == (409, "invalid_state")


def test_transfer_that_the_gateway_never_reports_alerts_until_it_does(world, chain):
    first = world.approved()
    second = approved_with(world, first)
    world.run("bill")
    told, untold = chain.land()
    world.deliver(told)
    world.run("tracking", "chain_check")
    assert world.alerts() == {}
    world.wait(seconds=900)
    world.run("chain_check")
    alert = world.alerts()[UNREPORTED]
    assert alert.subscription_id == second["id"]
    assert "29.99 USDT" in alert.message
    assert untold["transferHash"] in alert.message
    assert world.history("payments", second) == []
    world.deliver(untold)
    assert (checked(world, second), world.alerts()) == ("confirmed", {})


def test_top_up_brings_no_charge_while_a_transfer_is_unreported(world, chain, payer):
    world.restart(SIGNER_KIND="vendor")
    world.go_to("2027-02-15")
    world.run("bill")
    (batch,) = world.signer.pending
    chain.mine(batch["txHash"], (wallet(payer), PRICE))
    chain.hold(payer, 0)
    world.deliver(*world.land({key_of(payer): "insufficient balance"}))
    world.wait(seconds=900)
    world.run("tracking", "funds", "chain_check")
    assert (world.status(payer), list(world.alerts())) == ("past_due", [UNREPORTED])
    chain.hold(payer)
    world.run("funds", "bill")
    assert len(world.signer.sent) == 2


@on_both_databases
def test_audit_lists_each_difference_once_and_nothing_else(world, chain, cli):
    world.restart(SIGNER_KIND="vendor")
    plan = world.plan()
    _honest, unpaid, inflated, denied = people = [world.approved(plan) for _ in range(4)]
    world.run("bill")
    callbacks = chain.land()
    tx_hash = callbacks[0]["transferHash"]
    chain.mine(tx_hash, *((wallet(each), PRICE) for each in people if each is not unpaid))
    callbacks[2]["amount"] = str(2 * PRICE)
    callbacks[3] = world.gateway.decline(key_of(denied), tx_hash, "insufficient balance")
    world.deliver(*callbacks)
    world.run("tracking")

    report = run_audit(cli, code=1)
    assert [(d["result"], d["subscription_id"], d["tx_hash"]) for d in report["differences"]] == [
        ("contradicted", unpaid["id"], tx_hash),
        ("contradicted", inflated["id"], tx_hash),
        ("unreported", denied["id"], tx_hash),
    ]
    assert (report["payments"], report["transactions"], report["unchecked"]) == (3, 1, [])
    said = cli("audit", code=1)
    assert "reported 59.98 USDT, but the transaction moved 29.99 USDT" in said.stdout
    assert said.stdout.count(tx_hash) == 3
    assert "Chain 139: 4 of 4 payments and batches" in said.stderr
    assert run_audit(cli, "--since", "2027-01-16", code=0)["payments"] == 0
    assert run_audit(cli, "--until", "2027-01-15", code=0)["payments"] == 0

    world.post(f"/payments/{last_payment(world, inflated)['id']}/void")
    assert AlertKind.PRICE_MISMATCH not in world.alerts()
    report = run_audit(cli, code=1)
    assert (len(report["differences"]), report["voided"]) == (2, 1)


def test_audit_that_is_cut_short_says_so_and_carries_on(world, chain, payer, cli):
    others = []
    for _ in range(3):
        others.append(world.approved(payer["plan"]))
        chain.collect()
    chain.mine(last_payment(world, payer)["tx_hash"])
    breaks_at = last_payment(world, others[1])["tx_hash"][2:]
    down = 503, {"code": 0, "msg": "node_down"}
    chain.intercept = lambda request, answer: down if breaks_at in request.path else None
    report = run_audit(cli, code=1)
    assert (report["complete"], report["payments"]) == (False, 2)
    (left,) = report["unchecked"]
    assert left["count"] == 2 + 4
    assert "node_down" in left["reason"]

    chain.intercept = None
    chain.requests.clear()
    report = run_audit(cli, code=1)
    assert breaks_at in chain.requests[0].path
    assert (report["complete"], report["payments"], len(report["differences"])) == (True, 4, 1)
    assert "carrying on" not in cli("audit", code=1).stderr


def test_audit_waits_for_a_busy_reader_and_never_passes_on_a_dead_one(
    chain, payer, cli, monkeypatch
):
    monkeypatch.setattr(audit, "BUSY_WAITS", (0, 0))
    refusals = [(503, {"code": 0, "msg": "busy"})] * 2
    chain.intercept = lambda request, answer: refusals.pop() if refusals else None
    assert "Checked 1 payment and 1 transaction of ours: 0 differences." in cli("audit").output
    chain.intercept = lambda request, answer: (401, {"code": 0, "msg": "bad_signature"})
    assert "Could not check 2 more" in cli("audit", code=3).output
    assert "there is no reader" in cli("audit", env={"MERCHANT_READER_URL": "off"}, code=1).output


@pytest.mark.parametrize(
    "written",
    [
        "TR7NHqjeKQxGTCi8q8ZY4pL8otSzgjLj6t",
        "41a614f803b6fd780986a42c78ec9c7f77e6ded13c",
        "0xA614F803B6FD780986A42C78EC9C7F77E6DED13C",
    ],
)
def test_address_is_the_same_however_it_is_written(written):
    assert transfers.address(written) == "a614f803b6fd780986a42c78ec9c7f77e6ded13c"
