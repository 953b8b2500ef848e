"""EVM nonces and sends, when nodes lag or lose things and others use the key."""

import threading

import pytest

from contracts_abi import reference
from sandbox.chains.billing import calldata
from tests.signer.anvil import (
    COUNT,
    SEND,
    fields,
    hash_of,
    mine,
    send_with_our_key,
    stop_mining,
    swallow,
)
from tests.signer.proxy import HANG_UP
from tests.signer.rig import results, user_hash
from tests.tools import SLACK, wait_until


def test_nonces_are_pipelined_and_outrank_a_node_that_lags(evm):
    rig = evm().start()
    stop_mining(rig)
    rig.proxy.rules[COUNT] = lambda call: call.result("0x0")
    for number in (1, 2, 3):
        rig.bill([number], f"r{number}")
    assert [fields(raw)["nonce"] for raw in rig.sent()] == [0, 1, 2]
    assert [each["nonce"] for each in rig.status()["open"]] == [0, 1, 2]

    rig.proxy.rules.clear()
    mine(rig)
    assert [rig.final(f"r{number}")["state"] for number in (1, 2, 3)] == ["confirmed"] * 3


def test_nonce_too_low_on_a_resend_does_not_move_the_work(evm):
    rig = evm()
    rig.proxy.rules[COUNT] = lambda call: call.result("0x0")
    rig.start().bill([1])
    wait_until(rig.charged)
    rig.rounds(SEND)  # anvil itself answers each of these with "nonce too low"

    rig.proxy.rules.clear()
    final = rig.final()
    assert (final["state"], len(final["hashes"]), rig.charged()) == ("confirmed", 1, [1])


def test_a_used_nonce_from_a_lagging_node_is_dropped_only_on_proof(evm):
    rig = evm()
    foreign = send_with_our_key(rig, 0)
    mine(rig, 9)
    rig.proxy.rules[COUNT] = lambda call: call.result("0x0")
    rig.start().bill([1])
    rig.rounds(SEND)
    assert rig.batch()["state"] == "pending"

    rig.proxy.rules.clear()
    final = rig.final()
    assert (final["state"], results(final)) == ("dropped", [("failed", "the batch was dropped")])
    assert foreign in final["error"]
    assert foreign in rig.alert("foreign_key_use")
    rig.bill([1], "b")
    assert (rig.final("b")["state"], rig.charged()) == ("confirmed", [1])


@pytest.mark.parametrize("answer", ["timeout", "already known", "Known transaction", "who knows"])
def test_a_send_with_an_unclear_answer_counts_as_sent(evm, answer):
    rig, release = evm(), threading.Event()

    def rule(call):
        call.forward()
        return release.wait(30) and HANG_UP if answer == "timeout" else call.error(answer)

    rig.proxy.rules[SEND] = rule
    batch = rig.start(rpc_timeout_seconds=SLACK).bill([1])
    release.set()
    assert (batch["error"] is None) == ("nown" in answer)
    final = rig.final()
    assert final["hashes"] == [batch["txHash"]] == [hash_of(raw) for raw in rig.sent()]
    assert (final["state"], final["error"], rig.charged()) == ("confirmed", None, [1])


def test_an_evicted_transaction_is_sent_again(evm):
    rig = evm().start()
    stop_mining(rig)
    tx_hash = rig.bill([1])["txHash"]
    assert rig.chain.rpc("anvil_dropTransaction", tx_hash) == tx_hash
    wait_until(lambda: rig.chain.rpc("eth_getTransactionByHash", tx_hash))
    mine(rig)
    assert (rig.final()["state"], rig.final()["hashes"]) == ("confirmed", [tx_hash])


def test_a_nonce_that_another_sender_left_unused_is_filled(evm):
    rig = evm().start(bump_after_seconds=0.05)
    rig.proxy.rules[COUNT] = lambda call: call.result("0x1")  # as on a fork that then dies
    rig.bill([1])
    rig.proxy.rules.clear()

    wait_until(lambda: mine(rig) or rig.charged())
    assert rig.final()["state"] == "confirmed"
    wait_until(lambda: rig.status()["openBatches"] == 0)
    assert {fields(raw)["nonce"] for raw in rig.sent() if not fields(raw)["data"]} == {0}


def test_an_abandoned_batch_gives_its_nonce_to_a_no_op_and_the_key_signs_nothing_else(evm):
    rig = evm()

    def refuse_the_first_batch(call):
        sent = fields(bytes.fromhex(call.params[0][2:]))
        too_big = sent["nonce"] == 0 and sent["data"]
        return call.error("exceeds block gas limit") if too_big else call.forward()

    rig.proxy.rules[SEND] = refuse_the_first_batch
    rig.start(max_fee_gwei=2.1)
    # Fields that a thief with the shared secret might hope to find honoured.
    rig.bill([1], to="0x" + "66" * 20, value=1, data="0xa9059cbb", function="transfer()")
    rig.bill([2], "b")
    assert "exceeds block gas limit" in rig.alert("broadcast_refused")

    assert rig.request("POST", "/PayTool/batches/a/abandon").status_code == 200
    assert (rig.final()["state"], int(rig.final()["feePaid"]) > 0) == ("dropped", True)
    assert (rig.final("b")["state"], rig.charged()) == ("confirmed", [2])
    assert rig.request("POST", "/PayTool/batches/a/abandon").status_code == 409
    assert [(each["to"], each["value"], each["data"]) for each in map(fields, rig.sent())] == [
        (rig.billing.address, 0, calldata(reference.CHARGE, [1], [user_hash(1)])),
        (rig.billing.address, 0, calldata(reference.CHARGE, [2], [user_hash(2)])),
        (rig.biller.address, 0, b""),
    ]


def test_an_abandoned_batch_that_is_mined_after_all_is_confirmed(evm):
    rig = evm()
    rig.proxy.rules[SEND] = swallow
    rig.start().bill([1])
    rig.request("POST", "/PayTool/batches/a/abandon")
    wait_until(lambda: len(rig.sent()) == 2)
    rig.chain.rpc(SEND, "0x" + rig.sent()[0].hex())
    assert (rig.final()["state"], results(rig.final())) == ("confirmed", [("charged", None)])


def test_billing_goes_on_after_someone_else_has_used_the_key(evm):
    rig = evm().start()
    rig.bill([1])
    send_with_our_key(rig, 1)
    wait_until(lambda: rig.chain.rpc(COUNT, rig.address, "latest") == "0x2")
    rig.bill([2], "b")
    assert rig.final("b")["state"] == "confirmed"
    assert rig.address in rig.alert("foreign_key_use")
