"""Waiting for finalized blocks, and reorgs that go deeper than the signer waited."""

import pytest

from tests.signer.anvil import BLOCK, COUNT, RECEIPT, SEND, fields, hash_of, mine, swallow
from tests.signer.proxy import Http
from tests.signer.rig import results
from tests.tools import wait_until

UNSET = {"confirmations": None}


def finalize(rig, rule):
    rig.proxy.rules[BLOCK] = lambda c: rule(c) if c.params[0] == "finalized" else c.forward()


def finalize_at(rig, height):
    finalize(rig, lambda call: call.result(rig.chain.rpc(BLOCK, hex(height), False)))


def reorg(rig, since, *raws):
    """Replace the blocks above `since` with as many, the first of which holds `raws`."""
    rig.chain.rpc(
        "anvil_reorg", rig.chain.height() - since, [["0x" + raw.hex(), 0] for raw in raws]
    )


def test_by_default_a_batch_waits_for_the_finalized_block_and_is_not_late_meanwhile(evm):
    rig = evm()
    finalize_at(rig, rig.chain.height())
    rig.start(**UNSET).bill([1])
    mine(rig, 20)
    rig.start(stuck_after_seconds=100, valid_for_seconds=0.01, **UNSET).rounds(RECEIPT)
    batch = rig.batch()
    assert (batch["state"], batch["mined"], batch["overdue"]) == ("pending", True, False)
    assert rig.alerts() == {}

    finalize_at(rig, rig.chain.height())
    assert results(rig.final()) == [("charged", None)]


@pytest.mark.parametrize(
    "answer",
    [
        lambda call: call.error("invalid block tag", -32602),
        lambda call: call.result(None),
        lambda call: Http(400),
        lambda call: Http(500),
    ],
    ids=["error", "null", "status", "a server error"],
)
def test_a_node_with_no_finalized_block_means_twelve_confirmations(evm, answer):
    rig = evm()
    finalize(rig, answer)
    rig.start(**UNSET).bill([1])
    wait_until(rig.charged)
    mine(rig, 10)
    rig.rounds(RECEIPT)
    assert rig.batch()["state"] == "pending"
    mine(rig)
    assert rig.final()["state"] == "confirmed"


def test_finality_that_stalls_raises_its_own_alert_and_lowers_no_bar(evm):
    rig = evm()
    finalize_at(rig, rig.chain.height())
    rig.start(stuck_after_seconds=0.05, **UNSET).bill([1])
    assert "batch a is mined" in rig.alert("finality_stalled")
    finalize(rig, lambda call: call.error("finalized block not found"))
    mine(rig, 20)
    rig.rounds(RECEIPT)
    assert (rig.batch()["state"], rig.health()) == ("pending", ["finality_stalled"])


def test_a_confirmed_charge_that_is_undone_is_sent_again_and_paid_for_once(evm):
    rig = evm().start(bump_after_seconds=60)
    before = rig.chain.height()
    rig.bill([1])
    final = rig.final()
    rig.stop()
    reorg(rig, before)
    assert rig.charged() == []

    assert "batch a, which was confirmed" in rig.start(bump_after_seconds=60).alert("reorg")
    wait_until(lambda: rig.charged() == [1] and not rig.status()["openBatches"])
    assert (rig.batch(), len(rig.sent())) == (final, 1)
    assert int(rig.status()["feesTotal"]) < 1.5 * int(final["feePaid"])
    rig.bill([2], "b")
    assert rig.final("b")["state"] == "confirmed"


def test_a_chain_that_was_cut_short_gets_the_charge_again_and_no_no_op(evm):
    rig = evm().start(bump_after_seconds=0.05)
    snapshot = rig.chain.rpc("evm_snapshot")
    rig.bill([1])
    rig.final()
    rig.chain.rpc("evm_revert", snapshot)
    wait_until(lambda: rig.post([2], "b").ok)
    assert (rig.final("b")["state"], rig.charged()) == ("confirmed", [1, 2])
    assert all(fields(raw)["data"] for raw in rig.sent())
    assert rig.alert("reorg")


def dropped_by_a_no_op(evm):
    rig = evm()
    before = rig.chain.height()
    rig.proxy.rules[SEND] = swallow
    rig.start().bill([1])
    rig.request("POST", "/PayTool/batches/a/abandon")
    wait_until(lambda: len(rig.sent()) == 2)
    rig.proxy.rules.clear()
    assert rig.final()["state"] == "dropped"
    return rig, before


def test_a_no_op_that_is_undone_is_sent_again_and_the_charge_is_not(evm):
    rig, before = dropped_by_a_no_op(evm)
    rig.bill([1], "b")
    rig.final("b")
    rig.stop()
    reorg(rig, before)
    rig.proxy.calls.clear()

    rig.start().alert("reorg")
    wait_until(lambda: rig.charged() == [1] and not rig.status()["openBatches"])
    assert [(each["nonce"], bool(each["data"])) for each in map(fields, rig.sent())] == [
        (0, False),
        (1, True),
    ]


def test_a_dropped_charge_that_a_reorg_revives_is_not_made_again(evm):
    rig, before = dropped_by_a_no_op(evm)
    reorg(rig, before, rig.sent()[0])
    assert rig.charged() == [1]

    again = wait_until(lambda: (reply := rig.post([1], "b")).ok and reply.json()["data"])
    assert again["state"] == "skipped"
    wait_until(lambda: "has charged subscriptions 1" in rig.alerts().get("reorg", ""))
    assert results(rig.bill([1], "c")) == [("skipped", "just charged")]
    assert rig.charged() == [1]


def test_the_charge_that_replaced_a_revived_one_is_withdrawn(evm):
    rig, before = dropped_by_a_no_op(evm)
    rig.bill([1], "b")
    rig.final("b")
    rig.stop()
    reorg(rig, before, rig.sent()[0])
    assert rig.billing.events()[-1].tx_hash == hash_of(rig.sent()[0])

    rig.start().alert("reorg")
    wait_until(lambda: rig.chain.rpc(COUNT, rig.address, "latest") == "0x2")
    assert rig.charged() == [1]


def test_finality_that_trails_far_behind_but_advances_has_not_stalled(evm, caplog):
    rig = evm()

    def five_behind_a_new_block(call):
        mine(rig)
        return call.result(rig.chain.rpc(BLOCK, hex(rig.chain.height() - 5), False))

    finalize(rig, five_behind_a_new_block)
    rig.start(stuck_after_seconds=0.001, **UNSET).bill([1])
    assert rig.final()["state"] == "confirmed"
    assert "does not become final" not in caplog.text


def test_one_failed_answer_after_a_restart_lowers_no_bar(evm):
    rig = evm()
    finalize_at(rig, height := rig.chain.height())
    rig.start(**UNSET).bill([1])
    rig.stop()
    mine(rig, 20)
    block, failures = rig.chain.rpc(BLOCK, hex(height), False), ["internal error"]
    finalize(rig, lambda call: call.error(failures.pop()) if failures else call.result(block))
    rig.start(**UNSET).rounds(RECEIPT, 1)
    rig.rounds("eth_getBalance", 1)
    assert rig.batch()["state"] == "pending"
