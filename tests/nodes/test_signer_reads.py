"""The signer understands each reply that was recorded from a real node."""

import pytest

from signer.evm.errors import Refusal, RpcError
from signer.rpc.link import BadAnswer
from signer.tron import permissions, replies
from tests.nodes import recordings

GETH = recordings.load("geth") | recordings.load("geth-full-pool")
REFUSALS = {
    "over the fee cap": Refusal.OVER_FEE_CAP,
    "below intrinsic gas": Refusal.GAS_TOO_LOW,
    "below the floor for data": Refusal.GAS_TOO_LOW,
    "over the gas cap of a transaction": Refusal.GAS_TOO_HIGH,
    "tip too low": Refusal.FEE_TOO_LOW,
    "cheaper than all in a full pool": Refusal.FEE_TOO_LOW,
    "no funds": Refusal.NO_FUNDS,
    "funds spoken for": Refusal.NO_FUNDS,
    "duplicate": Refusal.DUPLICATE,
    "bump of 9 %": Refusal.BUMP_TOO_SMALL,
    "bump of the fee alone": Refusal.BUMP_TOO_SMALL,
    "duplicate once mined": Refusal.NONCE_USED,
    "nonce used": Refusal.NONCE_USED,
    # No other fee, gas or nonce would cure these.
    "tip over the fee": None,
    "another chain": None,
    "too large": None,
}


def error(name):
    return RpcError(GETH[name]["reply"]["error"])


def tron(name, recording="java-tron"):
    return recordings.load(recording)[name]["reply"]


def test_each_refusal_of_geth_has_its_meaning():
    sent = {k: v["reply"] for k, v in GETH.items() if v["call"] == "eth_sendRawTransaction"}
    assert {name: error(name).refusal() for name in sent if "error" in sent[name]} == REFUSALS


def test_the_limits_that_geth_states_are_read():
    assert error("over the fee cap").stated_cap() == 10**18
    assert error("tip too low").stated_minimum() == 1
    assert error("below intrinsic gas").stated_minimum() is None  # the same words, but of gas


@pytest.mark.parametrize(
    ("name", "failed", "out_of_gas"),
    [
        ("simulated revert", True, False),
        ("estimated revert", True, False),
        ("simulation out of gas", True, True),
        ("call at a block not made yet", False, False),
        ("no such method", False, False),
    ],
)
def test_a_failed_call_is_told_from_a_failed_geth(name, failed, out_of_gas):
    assert (error(name).failed_in_execution(), error(name).ran_out_of_gas()) == (failed, out_of_gas)


def test_a_revert_on_geth_gives_its_reason():
    assert b"not the biller" in error("simulated revert").revert_data()
    assert error("simulated revert").revert_text() == "not the biller"


def test_simulations_on_java_tron_are_told_apart():
    passed, reverted, nowhere = (
        replies.simulation(tron(name))
        for name in ("simulation", "simulated revert", "simulation with no contract")
    )
    assert (passed.succeeded, passed.energy, len(passed.logs)) == (True, 42_285, 2)
    assert not reverted.succeeded
    assert b"not the biller" in reverted.output
    assert not nowhere.succeeded
    assert replies.simulation(tron("simulation out of time", "java-tron-cpu-limit")) is None
    with pytest.raises(BadAnswer, match="does not support constant"):
        replies.simulation(tron("simulation switched off", "java-tron-no-simulation"))


@pytest.mark.parametrize(
    ("name", "result", "fee", "staked_energy"),
    [
        ("paid with TRX and free bandwidth", "SUCCESS", 4_228_500, 0),
        ("paid with TRX alone", "SUCCESS", 2_728_500 + 475_000, 0),
        ("paid with delegated resources", "SUCCESS", 0, 27_285),
        ("paid in part by the deployer", "SUCCESS", 0, 8_186),
        ("out of delegated energy", "OUT_OF_ENERGY", 0, 1_000),
        ("reverted", "REVERT", 597_400 + 475_000, 0),
    ],
)
def test_a_receipt_of_java_tron_shows_what_paid(name, result, fee, staked_energy):
    info = replies.info(tron(name))
    assert (info.result, info.fee, info.staked_energy) == (result, fee, staked_energy)


def test_a_timeout_on_java_tron_burns_the_whole_fee_limit():
    info = replies.info(tron("out of time", "java-tron-cpu-limit"))
    assert (info.result, info.energy_fee) == ("OUT_OF_TIME", 900_000_000)


def test_java_tron_s_prices_and_delegated_resources_are_read():
    assert replies.prices(tron("parameters")) == (100, 1_000, 15_000_000_000)
    stakes = replies.stakes(tron("delegated resources"))
    assert (stakes.energy_limit, stakes.bandwidth_limit) == (1_000_000, 10_000)
    assert 0 < stakes.energy < stakes.energy_limit
    assert replies.stakes(tron("no resources")) == (0,) * 6


@pytest.mark.parametrize(
    ("permission_id", "cause"),
    [(3, "cannot sign alone"), (4, "does not allow contract calls"), (5, "there is no")],
)
def test_a_permission_that_java_tron_refused_is_refused_beforehand(permission_id, cause):
    account = replies.account(tron("account with permissions"))
    [owner], [key] = account.permissions[0].weights, account.permissions[4].weights
    assert cause in str(permissions.fault(account, owner, permission_id, key))
    assert permissions.fault(account, owner, 2, owner) is None
