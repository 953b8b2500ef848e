"""What the signer does when a node refuses a transaction, or does not mine it."""

import pytest

from signer.evm.rollups import OP_ORACLE
from tests.signer.anvil import (
    COUNT,
    RECEIPT,
    SEND,
    fields,
    mine,
    sent_fields,
    set_base_fee,
    stop_mining,
    swallow,
)
from tests.signer.proxy import Http
from tests.signer.rig import GWEI
from tests.tools import wait_until

ETHER = 10**18


def offer(sent):
    return sent["gas"] * sent["maxFeePerGas"]


def cap_fees(rig, cap, message="tx fee ({:.2f} ether) exceeds the configured cap ({:.2f} ether)"):
    def rule(call):
        fee = offer(sent_fields(call))
        return call.error(message.format(fee / ETHER, cap / ETHER)) if fee > cap else call.forward()

    rig.proxy.rules[SEND] = rule


def test_a_large_batch_at_a_high_base_fee_stays_under_the_usual_cap(evm):
    rig = evm()
    cap_fees(rig, ETHER)
    set_base_fee(rig, 65 * GWEI)
    rig.start(gas_per_item=2_700_000).bill([1, 2, 3])  # as much gas as 100 items are given
    assert rig.final()["state"] == "confirmed"
    [sent] = map(fields, rig.sent())
    assert 0.99 * ETHER < offer(sent) <= ETHER


def test_a_batch_that_cannot_pay_the_going_rate_under_the_cap_is_split(evm):
    rig = evm(payers=8)
    set_base_fee(rig, 100 * GWEI)
    reply = rig.start(max_transaction_fee="0.06").post(range(1, 9))
    assert (reply.status_code, reply.json()["data"]) == (413, {"batchSize": 2})
    assert rig.status()["batchSize"] == 100
    assert (
        "cap of 0.01 ETH" in rig.start(max_transaction_fee="0.01").refusal([1], "b")["description"]
    )


@pytest.mark.parametrize(
    "words", [{}, {"message": "Transaction fee cap exceeded"}], ids=["geth", "besu"]
)
def test_a_nonce_that_is_over_the_nodes_cap_is_signed_again_for_less(evm, words):
    rig = evm()
    cap_fees(rig, ETHER * 3 // 4, **words)
    set_base_fee(rig, 65 * GWEI)
    rig.start(gas_per_item=2_700_000).bill([1, 2, 3])
    assert rig.final()["state"] == "confirmed"
    first, second = map(fields, rig.sent())
    assert (second["nonce"], offer(second) <= ETHER * 3 // 4) == (first["nonce"], True)

    set_base_fee(rig, 65 * GWEI)
    assert rig.bill([1, 2, 3], "b")["error"] is None


def test_a_batch_far_over_the_nodes_cap_goes_once_fees_fall(evm):
    rig = evm()
    cap_fees(rig, ETHER // 10)
    set_base_fee(rig, 65 * GWEI)
    rig.start(gas_per_item=2_700_000, bump_after_seconds=0.05).bill([1, 2, 3])
    assert "0.1 ETH" in rig.alert("fee_cap")
    rig.rounds(SEND, 8)
    assert len(rig.sent()) == 1

    set_base_fee(rig, GWEI)
    assert rig.final()["state"] == "confirmed"


@pytest.mark.parametrize(
    "answer",
    [lambda call: Http(503), lambda call: call.error("txpool is full")],
    ids=["503", "full"],
)
def test_a_transaction_that_no_node_took_is_never_bumped(evm, answer):
    rig = evm()
    rig.proxy.rules[SEND] = answer
    rig.start(bump_after_seconds=0.01).bill([1])
    wait_until(lambda: mine(rig) or len(rig.proxy.seen(SEND)) > 6)
    assert rig.batch()["accepted"] is False
    rig.proxy.rules.clear()
    assert (rig.final()["state"], len(rig.sent())) == ("confirmed", 1)


def test_a_pooled_transaction_is_not_bumped_while_no_block_comes(evm):
    rig = evm().start(bump_after_seconds=0.01)
    stop_mining(rig)
    rig.bill([1])
    rig.rounds(COUNT, 20)
    assert (len(rig.proxy.seen(SEND)), rig.batch()["accepted"]) == (1, True)


@pytest.mark.parametrize(
    "answer",
    [swallow, lambda call: call.error("transaction underpriced")],
    ids=["taken", "refused"],
)
def test_bumps_stop_at_twice_the_market(evm, answer):
    rig = evm()
    rig.proxy.rules[SEND] = answer
    set_base_fee(rig, 10 * GWEI)
    rig.start(bump_after_seconds=0.01).bill([1])
    wait_until(
        lambda: (
            set_base_fee(rig, 10 * GWEI) or (len(rig.proxy.seen(SEND)) > 14 and len(rig.sent()) > 7)
        )
    )
    prices = [fields(raw)["maxFeePerGas"] for raw in rig.sent()]
    assert 1.8 * prices[0] < prices[-1] <= 2 * prices[0]


def test_a_minimum_that_the_node_states_is_met_at_once_and_remembered(evm):
    rig = evm()
    said = f"transaction gas price below minimum: gas tip cap 1, minimum needed {25 * GWEI}"
    rig.proxy.rules[SEND] = lambda call: (
        call.error(said)
        if sent_fields(call)["maxPriorityFeePerGas"] < 25 * GWEI
        else call.forward()
    )
    rig.start().bill([1])
    assert (rig.final()["state"], len(rig.sent())) == ("confirmed", 2)
    assert rig.bill([2], "b")["error"] is None


def charge_l1_gas(rig, *calls):
    """As Arbitrum does: 400,000 gas is gone before the call begins."""

    def rule(call):
        sent = sent_fields(call) if call.name == SEND else {"gas": int(call.params[0]["gas"], 16)}
        short = "intrinsic gas too low: gas 1, minimum needed 421000"
        return call.error(short) if sent["gas"] < 421_000 else call.forward()

    def estimate(call):
        return call.result(hex(int(call.forward()["result"], 16) + 400_000))

    rig.proxy.rules = dict.fromkeys(calls, rule) | {"eth_estimateGas": estimate}


@pytest.mark.parametrize("calls", [["eth_call", SEND], [SEND]], ids=["simulation", "broadcast"])
def test_gas_rises_to_cover_a_rollups_cost(evm, calls):
    rig = evm()
    charge_l1_gas(rig, *calls)
    rig.start().bill([1])
    assert (rig.final()["state"], len(rig.sent())) == ("confirmed", 3 - len(calls))
    assert len({fields(raw)["maxFeePerGas"] for raw in rig.sent()}) == 1
    assert rig.bill([2], "b")["error"] is None
    assert rig.status()["batchSize"] == 100


def test_the_no_op_that_withdraws_a_batch_covers_a_rollups_cost_too(evm):
    rig = evm()
    rig.proxy.rules[SEND] = lambda call: Http(503)
    rig.start().bill([1])
    rig.request("POST", "/PayTool/batches/a/abandon")
    charge_l1_gas(rig, SEND)
    assert rig.final()["state"] == "dropped"


def test_the_op_stacks_l1_fee_counts_towards_funds_budget_and_fees_paid(evm):
    rig, oracle = evm(), "0x" + OP_ORACLE.hex()
    rig.proxy.rules = {
        "eth_getCode": lambda c: c.result("0x60") if c.params[0] == oracle else c.forward(),
        "eth_call": lambda c: (
            c.result(f"0x{ETHER:064x}") if c.params[0]["to"] == oracle else c.forward()
        ),
        RECEIPT: lambda c: c.result((r := c.forward()["result"]) and r | {"l1Fee": hex(ETHER)}),
    }
    assert rig.start(daily_fee_budget="0.5").refusal([1])["msg"] == "budget_spent"
    rig.chain.set_native_balance(rig.biller.address, ETHER // 2)
    assert "needs up to 1.25" in rig.start().refusal([1])["description"]
    rig.chain.give_gas(rig.biller.address)
    rig.bill([1])
    assert int(rig.final()["feePaid"]) > ETHER


def test_an_abandoned_charge_is_never_sent_again_after_the_cap_is_lowered(evm):
    rig = evm()
    rig.proxy.rules[SEND] = swallow
    set_base_fee(rig, 40 * GWEI)
    rig.start(max_fee_gwei=50).bill([1])
    set_base_fee(rig, GWEI)
    rig.start(max_fee_gwei=5).request("POST", "/PayTool/batches/a/abandon")
    wait_until(lambda: len(rig.sent()) == 2)
    rig.proxy.rules.clear()
    assert (rig.final()["state"], rig.charged()) == ("dropped", [])


def test_an_abandoned_charge_is_not_sent_even_while_its_no_op_cannot_be_paid_for(evm):
    rig = evm()
    rig.proxy.rules[SEND] = swallow
    rig.start().bill([1])
    rig.stop()
    rig.proxy.rules["eth_getBalance"] = lambda call: call.result("0x0")
    rig.start().request("POST", "/PayTool/batches/a/abandon")
    rig.alert("no_funds")
    del rig.proxy.rules[SEND]
    rig.rounds(COUNT, 10)
    assert (rig.batch()["state"], rig.charged()) == ("pending", [])


def test_a_receipt_cannot_claim_more_than_was_signed_for(evm):
    rig = evm()
    absurd = {"gasUsed": hex(10**30), "effectiveGasPrice": hex(10**30)}
    rig.proxy.rules[RECEIPT] = lambda c: c.result((r := c.forward()["result"]) and r | absurd)
    rig.start().bill([1])
    assert int(rig.final()["feePaid"]) == offer(fields(rig.sent()[0]))
