"""EVM prices: bumps, the cap, the budget and chains that differ from Ethereum."""

from itertools import pairwise

import pytest
import rlp

from tests.signer.anvil import (
    SEND,
    edit_blocks,
    fields,
    hash_of,
    mine,
    set_base_fee,
    stop_mining,
    swallow,
)
from tests.signer.rig import GWEI
from tests.tools import wait_until


def test_a_bump_raises_both_fees_and_the_original_may_still_win(evm):
    rig = evm()
    rig.proxy.rules[SEND] = swallow
    rig.start(bump_after_seconds=0.05).bill([1])
    wait_until(lambda: len(rig.sent()) >= 3)
    for old, new in pairwise(map(fields, rig.sent()[:3])):
        for fee in ("maxFeePerGas", "maxPriorityFeePerGas"):
            assert new[fee] * 10 >= old[fee] * 11
        assert (new["nonce"], new["data"]) == (old["nonce"], old["data"])

    original = rig.chain.rpc(SEND, "0x" + rig.sent()[0].hex())
    final = rig.final()
    assert (final["state"], final["txHash"]) == ("confirmed", original)
    assert final["hashes"][:3] == [hash_of(raw) for raw in rig.sent()[:3]]
    assert rig.charged() == [1]


def test_at_the_cap_the_same_bytes_are_resent_until_fees_fall(evm):
    rig = evm()
    stop_mining(rig)
    rig.proxy.rules[SEND] = swallow
    rig.start(bump_after_seconds=0.05, max_fee_gwei=5).bill([1])
    rig.bill([2], "b")
    set_base_fee(rig, 100 * GWEI)
    wait_until(lambda: all(fields(raw)["maxFeePerGas"] == 5 * GWEI for raw in rig.sent()[-2:]))
    assert "max_fee_gwei" in rig.alert("fee_cap")
    assert rig.refusal([3], "c")["msg"] == "fee_cap"

    # anvil says this by itself. geth would keep the transaction, and need no resend.
    rig.proxy.rules[SEND] = lambda call: call.error("max fee per gas less than block base fee")
    signed = rig.sent()
    rig.rounds(SEND)
    assert rig.sent() == signed
    assert max(fields(raw)["maxFeePerGas"] for raw in signed) == 5 * GWEI

    rig.proxy.rules.clear()
    set_base_fee(rig, GWEI)
    wait_until(lambda: mine(rig) or rig.charged() == [1, 2])
    assert rig.final()["state"] == rig.final("b")["state"] == "confirmed"
    wait_until(lambda: not rig.alerts())


def test_a_base_fee_of_zero_is_not_missing_and_a_low_tip_is_raised_to_the_floor(evm):
    rig = evm()
    edit_blocks(rig, baseFeePerGas="0x0")
    rig.proxy.rules["eth_maxPriorityFeePerGas"] = lambda call: call.result("0x1")
    rig.start(min_tip_gwei=30).bill([1])
    sent = fields(rig.sent()[0])
    assert (sent["type"], sent["maxPriorityFeePerGas"]) == (2, 30 * GWEI)
    assert sent["maxFeePerGas"] == 30 * GWEI
    assert rig.final()["state"] == "confirmed"


@pytest.mark.parametrize("configured", [False, True], ids=["no base fee", "legacy_fees"])
def test_legacy_prices_are_used_and_bumped(evm, configured):
    rig = evm()
    if not configured:
        edit_blocks(rig, baseFeePerGas=None)
    rig.proxy.rules["eth_gasPrice"] = lambda call: call.result(hex(7 * GWEI + 1))
    rig.proxy.rules[SEND] = swallow
    rig.start(legacy_fees=configured, bump_after_seconds=0.05).bill([1])
    wait_until(lambda: len(rig.sent()) >= 2)
    prices = [int.from_bytes(rlp.decode(raw)[1]) for raw in rig.sent()[:2]]
    assert prices == [7_000_000_001, 7_700_000_002]
    del rig.proxy.rules[SEND]
    assert rig.final()["state"] == "confirmed"


def test_the_tip_comes_from_the_gas_price_where_a_node_suggests_none(evm):
    rig = evm()
    edit_blocks(rig, baseFeePerGas=hex(2 * GWEI))
    rig.proxy.rules["eth_maxPriorityFeePerGas"] = lambda call: call.error("no method", -32601)
    rig.proxy.rules["eth_gasPrice"] = lambda call: call.result(hex(5 * GWEI))
    rig.start().bill([1])
    assert fields(rig.sent()[0])["maxPriorityFeePerGas"] == 3 * GWEI


def test_a_bump_that_would_pass_the_budget_is_not_sent(evm):
    rig = evm()
    edit_blocks(rig, baseFeePerGas="0x0")
    rig.proxy.rules[SEND] = swallow
    # 180,000 gas at 10 gwei is 0.0018, so there is room for one bump of a tenth.
    rig.start(min_tip_gwei=10, daily_fee_budget="0.002", bump_after_seconds=0.05).bill([1])
    rig.alert("budget_spent")
    rig.rounds(SEND)
    assert [fields(raw)["maxFeePerGas"] for raw in rig.sent()] == [10 * GWEI, 11 * GWEI]
