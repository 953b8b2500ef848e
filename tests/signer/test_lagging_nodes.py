"""Nodes that answer, but from the past."""

import pytest

from sandbox.units import DAY
from signer import networks
from signer.reasons import NOT_JUDGED
from tests.signer.anvil import BLOCK
from tests.signer.commands import doctor
from tests.signer.proxy import Call
from tests.signer.rig import PRICE, results
from tests.tools import wait_until


def shift_time(proxy, seconds, answer=Call.forward):
    def evm_block(call):
        block = answer(call)["result"]
        return call.result(
            block and block | {"timestamp": hex(int(block["timestamp"], 16) + seconds)}
        )

    def tron_block(call):
        block = answer(call)
        block["block_header"]["raw_data"]["timestamp"] += seconds * 1000
        return block

    proxy.rules["eth_getBlockByNumber"] = evm_block
    proxy.rules["wallet/getnowblock"] = proxy.rules["walletsolidity/getnowblock"] = tron_block


def stopped_at(height):
    """A rule for an EVM node that has no later block."""

    def rule(call):
        if call.name == BLOCK and call.params[0] != "latest" and int(call.params[0], 16) > height:
            return call.result(None)
        tags = ("latest", "pending")
        call.body["params"] = [hex(height) if each in tags else each for each in call.params]
        return call.forward()

    return rule


def before_the_top_up(rig, seconds):
    """A URL that is `seconds` behind, and still sees payer 1 with an empty wallet."""
    proxy, height = rig.new_proxy(), rig.chain.height()

    def evm_call(call):
        call.body["params"][1] = hex(height)
        return call.forward()

    def tron_call(call):
        rig.billing.set_balance(rig.payers[1], 0)
        try:
            return call.forward()
        finally:
            rig.billing.set_balance(rig.payers[1], PRICE)

    shift_time(proxy, -seconds)
    proxy.rules |= {"eth_call": evm_call, "wallet/triggerconstantcontract": tron_call}
    proxy.rules["wallet/broadcasthex"] = lambda call: {"result": True, "code": "SUCCESS"}
    return proxy


def topped_up(either, lag):
    rig = either("all-or-nothing")
    rig.billing.set_balance(rig.payers[1], 0)
    stale = before_the_top_up(rig, lag)
    rig.billing.set_balance(rig.payers[1], PRICE)
    return rig, stale


@pytest.mark.parametrize("lag", [90, 2 * DAY])
def test_a_url_that_is_behind_gives_way_to_one_that_is_not(either, lag):
    rig, stale = topped_up(either, lag)
    rig.start(rpc_urls=[stale.url, rig.proxy.url]).bill([1, 2])
    assert results(rig.final()) == [("charged", None)] * 2
    assert "RPC URL 1 is" in rig.alert("node_behind")
    assert rig.health() == []

    checks = doctor(rig, rpc_urls=[stale.url, rig.proxy.url])
    assert checks["rpc 1"].startswith("failed: is ")
    assert checks["rpc 2"].startswith("ok")


def test_a_url_that_catches_up_is_used_again(evm):
    rig, stale = topped_up(evm, DAY)
    rig.start(rpc_urls=[stale.url, rig.proxy.url]).alert("node_behind")
    stale.rules.clear()
    rig.proxy.rules["*"] = lambda call: call.error("gone")
    wait_until(lambda: rig.post([1]).ok)
    assert rig.final()["state"] == "confirmed"
    wait_until(lambda: "node_behind" not in rig.alerts())


def test_when_the_good_url_dies_the_one_behind_still_blames_nobody(evm):
    rig, stale = topped_up(evm, DAY)
    rig.start(rpc_urls=[stale.url, rig.proxy.url]).alert("node_behind")
    rig.proxy.rules["*"] = lambda call: call.error("gone")
    assert rig.refusal([1])["msg"] == "node_down"


def test_a_lone_node_that_is_behind_bills_but_blames_no_payer(evm):
    rig, stale = topped_up(evm, DAY)
    rig.start(rpc_urls=[stale.url]).bill([1, 2])
    assert results(rig.final()) == [("skipped", NOT_JUDGED), ("charged", None)]
    assert "hours old" in rig.alert("node_stale")
    assert rig.health() == ["node_stale"]

    stale.rules.clear()
    wait_until(lambda: rig.health() == [])


def test_a_node_that_catches_up_just_after_a_simulation_blames_no_payer_either(either):
    rig, stale = topped_up(either, DAY)
    rig.start(rpc_urls=[stale.url])
    simulations = {
        name: stale.rules[name] for name in ("eth_call", "wallet/triggerconstantcontract")
    }

    def catch_up(call):
        stale.rules = simulations
        return simulations[call.name](call)

    stale.rules |= dict.fromkeys(simulations, catch_up)
    assert results(rig.bill([1])) == [("skipped", NOT_JUDGED)]


def test_a_chain_that_makes_blocks_on_demand_bills_with_no_alert(evm):
    rig = evm()
    shift_time(rig.proxy, -DAY)
    rig.start().bill([1])
    assert (rig.final()["state"], rig.alerts()) == ("confirmed", {})
    assert doctor(rig)["rpc 1"].startswith("warning: its newest block is")


def test_an_old_head_on_a_network_with_steady_blocks_is_a_fault(evm):
    rig = evm()
    shift_time(rig.proxy, -DAY)
    rig.proxy.rules["eth_chainId"] = lambda call: call.result("0x1")
    assert "Ethereum" in rig.start(network_id=1).alert("node_stale")
    assert doctor(rig, network_id=1)["rpc 1"].startswith("failed: its newest block is")


def test_a_url_with_a_block_from_the_future_does_not_outrank_a_sane_one(evm):
    rig = evm()
    absurd = rig.new_proxy()
    shift_time(absurd, 400 * DAY)
    rig.start(rpc_urls=[absurd.url, rig.proxy.url]).bill([1])
    assert "RPC URL 1 shows a block from 400 days in the future" in rig.alert("node_behind")
    assert len(rig.sent()) == 1


def test_a_payer_is_judged_by_the_url_with_the_newest_block_however_small_the_lag(evm):
    rig = evm("all-or-nothing")
    rig.billing.set_balance(rig.payers[1], 0)
    slow = rig.new_proxy()
    slow.rules["*"] = stopped_at(rig.chain.height())
    rig.start(rpc_urls=[slow.url, rig.proxy.url])
    rig.billing.set_balance(rig.payers[1], PRICE)
    assert results(rig.bill([1])) == [("pending", None)]


def test_a_node_that_is_catching_up_on_a_steady_network_is_not_taken_for_a_reorg(evm, monkeypatch):
    rig = evm()
    steady = networks.Network("Steady", "ETH")
    monkeypatch.setitem(networks._KNOWN, ("evm", rig.chain.network_id), steady)
    from_a_snapshot = stopped_at(rig.chain.height())
    rig.start().bill([1])
    rig.final()
    rig.stop()
    rig.proxy.rules["*"] = from_a_snapshot
    shift_time(rig.proxy, -DAY, from_a_snapshot)
    rig.start().rounds("eth_getBalance", 3)
    assert (set(rig.alerts()), rig.status()["openBatches"]) == ({"node_stale"}, 0)
