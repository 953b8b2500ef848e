"""TRON nodes as their operators set them up: two ports, lite, slow, and with permissions."""

import pytest

from contracts_abi.call import selector
from contracts_abi.reverts import RevertReader
from paycycle.config import ConfigError
from sandbox.chains import Wallet, tron_chain
from sandbox.chains.tron_accounts import Permission
from tests.signer.commands import doctor
from tests.signer.rig import user_hash
from tests.tools import wait_until

SIMULATE = "wallet/triggerconstantcontract"
COSIGNER = Wallet("cosigner").address  # java-tron takes no threshold that its keys cannot reach
OUT_OF_TIME = {
    "result": {
        "code": "OTHER_ERROR",
        "message": b"class org.tron.core.vm.program.Program$OutOfTimeException : CPU timeout".hex(),
    }
}


def test_a_stock_node_needs_its_solidity_url_and_is_told_so(tron):
    rig = tron(two_ports=True)
    assert "set solidity_url" in doctor(rig, rpc_urls=[rig.chain.url])["rpc 1"]
    assert "set solidity_url" in rig.start(rpc_urls=[rig.chain.url]).refusal([1])["description"]
    assert rig.health() == ["node_down"]

    both = [{"url": rig.chain.url, "solidity_url": rig.chain.solidity_url}]
    assert doctor(rig, rpc_urls=both)["rpc 1"].startswith("ok")
    rig.start(rpc_urls=both).bill([1])
    assert rig.final()["state"] == "confirmed"


def test_a_solidity_url_of_another_network_is_refused(tron, tron_clock):
    rig = tron()
    with tron_chain(tron_clock) as other:
        other.node.blocks[0] = type(other.node.blocks[0])(0, bytes(32), bytes(32), 0, 0)
        entry = {"url": rig.proxy.url, "solidity_url": other.url}
        assert "another network" in rig.start(rpc_urls=[entry]).refusal([1])["description"]


@pytest.mark.parametrize(
    ("setting", "value", "remedy"),
    [("lite", True, "openHistoryQueryWhenLiteFN"), ("simulates", False, "vm.supportConstant")],
)
def test_the_remedy_names_the_nodes_setting(tron, setting, value, remedy):
    rig = tron()
    setattr(rig.chain.node, setting, value)
    urls = {"rpc_urls": [rig.chain.url]}
    assert remedy in doctor(rig, **urls)["rpc 1"]
    assert remedy in rig.start(**urls).refusal([1])["description"]


def test_an_alert_about_one_failing_call_lasts_until_that_call_works(tron):
    rig = tron().start()
    rig.proxy.rules[SIMULATE] = lambda call: {"Error": "no"}
    rig.refusal([1])
    rig.rounds("wallet/getaccount", 3)
    assert rig.health() == ["node_down"]
    rig.proxy.rules.clear()
    wait_until(lambda: rig.health() == [])


def test_one_simulation_that_times_out_shrinks_nothing(tron):
    rig = tron()
    rig.proxy.rules[SIMULATE] = lambda call: rig.proxy.rules.clear() or OUT_OF_TIME
    size = rig.start().status()["batchSize"]
    rig.bill([1, 2, 3])
    assert (rig.final()["state"], rig.status()["batchSize"]) == ("confirmed", size)


def test_a_url_that_always_times_out_gives_way(tron):
    rig = tron()
    slow = rig.new_proxy()
    slow.rules[SIMULATE] = lambda call: OUT_OF_TIME
    rig.start(rpc_urls=[slow.url, rig.proxy.url]).bill([1, 2])
    rig.bill([3], "b")
    assert (rig.final("b")["state"], len(slow.seen(SIMULATE)), rig.alerts()) == ("confirmed", 1, {})


def test_a_reduced_size_grows_back(tron):
    rig = tron(payers=9)
    rig.proxy.rules[SIMULATE] = lambda call: OUT_OF_TIME
    assert rig.start(batch_size=4).post([1, 2, 3]).json()["data"] == {"batchSize": 1}
    rig.proxy.rules.clear()
    sizes = []
    for numbers in ([1], [2], [3], [4, 5], [6, 7], [8, 9]):
        rig.bill(numbers, f"r{numbers[0]}")
        sizes.append(rig.status()["batchSize"])
    assert (sizes, rig.alerts()) == ([1, 1, 2, 2, 2, 4], {})


def test_a_size_that_timed_out_on_chain_is_not_tried_again_soon(tron):
    rig = tron(payers=4).start()
    rig.chain.node.time_out_next()
    rig.bill([1, 2, 3, 4])
    rig.final()
    for turn in range(7):
        rig.bill(range(1, rig.status()["batchSize"] + 1), f"r{turn}")
        rig.final(f"r{turn}")
    assert rig.status()["batchSize"] == 3


@pytest.mark.parametrize(
    ("permission", "fault"),
    [
        (lambda key: None, "there is no permission 3"),
        (lambda key: Wallet("another").address, "is not in permission 3"),
        (lambda key: Permission({key: 1, COSIGNER: 1}, threshold=2), "cannot sign alone"),
        (lambda key: Permission({key: 1}, calls_contracts=False), "does not allow contract calls"),
        (lambda key: key, None),
    ],
)
def test_a_key_that_may_not_bill_for_the_owner_is_refused_by_name(tron, permission, fault):
    rig = tron()
    owner, rig.biller = rig.biller, Wallet("delegate")
    if given := permission(rig.biller.address):
        rig.chain.node.permissions[owner.address][3] = given
    checks = doctor(rig, owner=rig.address, permission_id=3)
    if fault:
        assert checks["permission"].startswith("failed")
        assert fault in checks["permission"]
        assert fault in rig.start(owner=rig.address, permission_id=3).alert("no_permission")
    else:
        assert "permission" not in checks


def test_an_expiry_shorter_than_a_block_is_refused_by_name(tron):
    with pytest.raises(ConfigError, match="expiry_seconds: must be at least 5"):
        tron().start(expiry_seconds=2)


def test_an_address_with_trons_prefix_in_its_padding_is_read(tron):
    padded = bytes(11) + b"\x41" + b"\x77" * 20
    error = selector("ERC20InsufficientBalance(address,uint256,uint256)") + padded + bytes(64)
    assert RevertReader().reason(error) == f"ERC20InsufficientBalance(0x{'77' * 20}, 0, 0)"

    rig = tron()
    function = "collect(address,uint256[],bytes32[])"
    arrays = [96, 160, 1, 1, 1, int.from_bytes(user_hash(1))]
    data = selector(function) + padded + b"".join(each.to_bytes(32) for each in arrays)
    earlier = rig.chain.node.include(rig.biller.address, rig.billing.address, data).transaction.id
    arguments = [rig.chain.format(padded[12:]), "$subscriptionIds", "$userHashs"]
    checks = doctor(rig, f"--tx {earlier.hex()}", function=function, arguments=arguments)
    assert checks["tx encoding"].startswith("ok")


@pytest.mark.parametrize(
    ("call", "change"),
    [
        (SIMULATE, {"energy_used": 0}),
        (SIMULATE, {"energy_used": -5}),
        ("wallet/getchainparameters", {"chainParameter": [{"key": "getEnergyFee"}]}),
    ],
)
def test_nothing_is_signed_on_a_figure_that_cannot_be_right(tron, call, change):
    rig = tron()
    rig.proxy.rules[call] = lambda call: call.forward() | change
    assert rig.start().refusal([1])["msg"] == "node_down"
