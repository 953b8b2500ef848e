"""What it takes for an EVM batch to be final, under reorgs and missing receipts."""

import pytest

from contracts_abi import reference
from sandbox.chains.billing import calldata
from tests.signer.anvil import (
    BLOCK,
    COUNT,
    RECEIPT,
    SEND,
    edit_blocks,
    mine,
    null,
    send_with_our_key,
    stop_mining,
    swallow,
)
from tests.signer.rig import user_hash
from tests.tools import wait_until


@pytest.mark.parametrize("indexing", [False, True])
def test_a_used_nonce_with_no_receipt_stays_pending(evm, indexing):
    rig = evm()
    rig.proxy.rules[RECEIPT] = (
        (lambda call: call.error("transaction indexing is in progress")) if indexing else null
    )
    rig.start(bump_after_seconds=0.3).bill([1])
    mine(rig, 20)
    assert "batch a" in rig.alert("unproven")
    assert rig.batch()["state"] == "pending"

    rig.proxy.rules.clear()
    assert (rig.final()["state"], rig.charged()) == ("confirmed", [1])
    wait_until(lambda: not rig.alerts())


def test_a_node_that_withholds_receipts_is_left_for_another(evm):
    rig = evm()
    rig.proxy.rules[RECEIPT] = null
    rig.start(rpc_urls=[rig.proxy.url, rig.new_proxy().url]).bill([1])
    assert rig.final()["state"] == "confirmed"


def test_a_reorg_resets_the_count_of_confirmations(evm):
    rig = evm().start(confirmations=3)
    stop_mining(rig)
    tx_hash = rig.bill([1])["txHash"]
    mine(rig, 2)
    rig.rounds(RECEIPT)
    assert rig.batch()["state"] == "pending"

    rig.chain.rpc("anvil_reorg", 2, [])
    assert rig.charged() == []
    wait_until(lambda: rig.chain.rpc(COUNT, rig.address, "pending") == "0x1")
    mine(rig, 2)
    rig.rounds(RECEIPT)
    assert (rig.batch()["state"], rig.charged()) == ("pending", [1])

    mine(rig)
    assert (rig.final()["state"], rig.final()["hashes"]) == ("confirmed", [tx_hash])


@pytest.mark.parametrize("block_too", [False, True], ids=["stale receipt", "node on a fork"])
def test_a_revert_seen_only_on_a_dead_fork_is_not_final(evm, block_too):
    rig = evm().start(confirmations=2)
    stop_mining(rig)
    height, orphan = hex(rig.chain.height() + 1), "0x" + "0f" * 32

    def forked_receipt(call):
        return call.result(call.forward()["result"] | {"status": "0x0", "blockHash": orphan})

    def forked_block(call):
        block = call.forward()["result"]
        return call.result(block | {"hash": orphan} if call.params[0] == height else block)

    rig.proxy.rules = {RECEIPT: forked_receipt, BLOCK: forked_block if block_too else None}
    rig.bill([1])
    mine(rig, 4)
    rig.rounds(RECEIPT)
    assert rig.batch()["state"] == "pending"
    rig.proxy.rules = {}
    assert rig.final()["state"] == "confirmed"


def test_a_foreign_transaction_that_is_reorged_away_drops_nothing(evm):
    rig = evm()
    stop_mining(rig)
    rig.proxy.rules[SEND] = swallow
    rig.start(confirmations=3).bill([1])
    send_with_our_key(rig, 0)
    mine(rig, 2)
    rig.alert("foreign_key_use")
    rig.rounds(RECEIPT)
    assert rig.batch()["state"] == "pending"

    rig.chain.rpc("anvil_reorg", 2, [])
    rig.proxy.rules.clear()
    wait_until(lambda: mine(rig) or rig.batch()["state"] != "pending")
    assert (rig.batch()["state"], rig.charged()) == ("confirmed", [1])


def test_the_spender_of_a_nonce_is_found_on_a_node_with_no_old_state(evm):
    rig = evm()
    rig.proxy.rules[SEND] = swallow
    rig.proxy.rules[COUNT] = lambda call: (
        call.error("missing trie node") if call.params[1].startswith("0x") else call.forward()
    )
    rig.start().bill([1])
    foreign = send_with_our_key(rig, 0)
    assert (rig.final()["state"], foreign in rig.final()["error"]) == ("dropped", True)


def test_a_foreign_transaction_that_bills_our_items_is_not_called_a_drop(evm):
    rig = evm()
    rig.proxy.rules[SEND] = swallow
    rig.start().bill([1, 2])
    data = calldata(reference.CHARGE, [1, 3], [user_hash(1), user_hash(3)])
    foreign = send_with_our_key(rig, 0, rig.billing.address, data)
    final = rig.final()
    assert (final["state"], final["txHash"]) == ("confirmed", foreign)
    assert [item["result"] for item in final["items"]] == ["charged", "failed"]


def test_long_extra_data_is_no_obstacle(evm):
    rig = evm()
    edit_blocks(rig, extraData="0x" + "d8" * 400)
    rig.start().bill([1])
    assert rig.final()["state"] == "confirmed"


def test_batches_that_wait_together_share_their_look_ups(evm):
    rig = evm().start(confirmations=5)
    stop_mining(rig)
    hashes = [rig.bill([number], name)["txHash"] for number, name in enumerate("abc", 1)]
    mine(rig)
    rig.rounds(RECEIPT)
    assert {call.params[0] for call in rig.proxy.seen(RECEIPT)} == {hashes[0]}

    rig.stop()
    mine(rig, 4)
    rig.proxy.calls.clear()
    assert rig.start(confirmations=5).final("c")["state"] == "confirmed"
    assert len([call for call in rig.proxy.seen(BLOCK) if call.params[0] != "latest"]) == 4
