"""EVM gas and simulation, and telling a node's fault from a payer's."""

import json

from eth_utils import keccak

from tests.signer.anvil import (
    RECEIPT,
    SEND,
    edit_blocks,
    fields,
    null,
    swallow,
)
from tests.signer.proxy import Http
from tests.signer.rig import results
from tests.tools import wait_until


def test_gas_covers_payers_who_top_up_after_the_simulation(evm):
    rig = evm("guarded", payers=5)
    for payer in rig.payers.values():
        rig.billing.set_balance(payer, 0)
    rig.proxy.rules[SEND] = swallow
    rig.start().bill(range(1, 6))
    for number in range(1, 5):
        rig.billing.set_balance(rig.payers[number], 10**9)
    rig.proxy.rules.clear()
    assert results(rig.final()) == [("charged", None)] * 4 + [("failed", "insufficient balance")]


def test_a_gas_floor_that_is_too_low_is_raised_before_signing(evm):
    rig = evm("all-or-nothing").start(base_gas=21_000, gas_per_item=10_000)
    rig.bill([1, 2, 3])
    assert results(rig.final()) == [("charged", None)] * 3


def test_a_starved_item_in_a_successful_receipt_is_our_fault(evm):
    rig = evm()

    def starve_the_last(call):
        receipt = call.forward()["result"]
        if not receipt:
            return null(call)
        topic = "0x" + keccak(text="ChargeFailed(uint256,bytes32,string)").hex()
        last = receipt["logs"][-1]
        last["topics"][0], last["data"] = topic, last["data"][:66] + f"{64:064x}{0:064x}"
        return call.result(receipt | {"gasUsed": hex(fields(rig.sent()[0])["gas"] - 1000)})

    rig.proxy.rules[RECEIPT] = starve_the_last
    rig.start().bill([1, 2])
    assert results(rig.final()) == [("charged", None), ("failed", "failed with no reason given")]
    assert "gas_per_item" in rig.alert("gas_starved")
    rig.proxy.rules.clear()
    rig.bill([2, 3], "b")
    assert fields(rig.sent()[1])["gas"] >= 2 * fields(rig.sent()[0])["gas"]


def test_the_block_gas_limit_bounds_a_batch(evm):
    rig = evm()
    edit_blocks(rig, gasLimit=hex(300_000))
    rig.start()
    wait_until(lambda: rig.status()["batchSize"] == 2)
    assert rig.post([1, 2, 3]).json()["data"] == {"batchSize": 2}


def test_a_node_error_during_simulation_is_not_taken_for_a_revert(evm):
    rig = evm()
    rig.proxy.rules["eth_call"] = lambda call: call.error("account balance spent", -32005)
    refusal = rig.start().refusal([1])
    assert (refusal["msg"], "balance" in refusal["description"]) == ("node_down", False)


def test_a_revert_that_comes_with_a_failing_http_status_is_still_a_revert(evm):
    rig = evm()
    rig.billing.set_paused(True)
    rig.proxy.rules["eth_call"] = lambda call: Http(400, json.dumps(call.forward()))
    assert rig.start().bill([1])["error"] == "the contract refuses the call: paused"


def test_a_token_that_cannot_be_read_holds_up_only_its_own_batch(evm):
    rig = evm("guarded", "QuietToken")
    rig.billing.set_balance(rig.payers[1], 0)
    token = "0x" + rig.billing.token.hex()
    rig.proxy.rules["eth_call"] = lambda call: (
        call.error("internal error") if call.params[0]["to"] == token else call.forward()
    )
    rig.start(rpc_urls=[rig.proxy.url] * 2).bill([1])
    rig.alert("node_down")
    wait_until(lambda: rig.post([2], "b").ok)
    assert (rig.final("b")["state"], rig.batch()["state"]) == ("confirmed", "pending")
    rig.proxy.rules.clear()
    assert rig.final()["items"][0]["reason"].startswith("insufficient balance")


def test_a_node_that_speaks_of_our_balance_is_not_quoted(evm):
    rig = evm()
    rig.proxy.rules[SEND] = lambda call: call.error("Upfront cost exceeds account balance", -32004)
    assert rig.start().bill([1])["error"] == f"fund {rig.address}: it cannot pay for gas"
    rig.proxy.rules[SEND] = lambda call: call.error("insufficient balance for transfer")
    assert rig.bill([2], "b")["error"].endswith("insufficient funds for transfer")


def test_a_contract_that_speaks_of_our_balance_blames_no_payer(evm):
    rig = evm()
    rig.proxy.rules["eth_call"] = lambda call: call.error("execution reverted: balance too low", 3)
    batch = rig.start().bill([1])
    assert results(batch) == [("skipped", "the contract refuses the call: funds too low")]
