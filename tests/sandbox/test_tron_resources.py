"""The stand-in's two ports, and how it splits a call between energy, bandwidth and TRX."""

import pytest
import requests

from paycycle.clock import SystemClock
from sandbox.chains import tron_chain
from sandbox.chains.tron_accounts import Permission
from sandbox.errors import SandboxError
from tests.sandbox import test_tron
from tests.sandbox.test_tron import BILLER, OTHER, broadcast, info, post

tron = test_tron.tron


def charge(tron, **options):
    txid = broadcast(tron, **options)["txid"]
    tron.node.produce()
    return info(tron, txid)["receipt"]


def resources(tron, wallet=BILLER):
    return post(tron, "wallet/getaccountresource", address="41" + wallet.address.hex())


def test_each_of_two_ports_serves_only_its_own_paths():
    with tron_chain(SystemClock(), two_ports=True) as chain:
        statuses = [
            requests.post(f"{url}/{service}/getblock", json={}, timeout=30).status_code
            for url in (chain.url, chain.solidity_url)
            for service in ("wallet", "walletsolidity")
        ]
    assert statuses == [200, 405, 405, 200]


def test_staked_energy_pays_first_and_trx_burns_for_the_rest(tron):
    tron.node.stake(BILLER.address, energy=1000)
    before = tron.node.balances[BILLER.address]
    receipt = charge(tron)
    assert receipt["energy_usage"] == resources(tron)["EnergyUsed"] == 1000
    assert receipt["energy_fee"] == (receipt["energy_usage_total"] - 1000) * 100
    assert before - tron.node.balances[BILLER.address] == receipt["energy_fee"]


def test_delegated_resources_bill_with_no_trx_and_come_back_over_a_day(tron):
    tron.chain.set_native_balance(BILLER.address, 0)
    tron.node.stake(OTHER.address, energy=10**6, bandwidth=5000)
    tron.node.delegate(OTHER.address, BILLER.address, energy=600_000, bandwidth=5000)
    receipt = charge(tron)
    assert receipt.keys() == {"result", "energy_usage", "energy_usage_total", "net_usage"}
    assert (receipt["result"], resources(tron)["NetUsed"]) == ("SUCCESS", receipt["net_usage"])
    assert "freeNetUsed" not in resources(tron)
    assert resources(tron, OTHER)["EnergyLimit"] == 400_000

    tron.clock.advance(43_200)
    tron.node.produce()
    assert resources(tron)["EnergyUsed"] == pytest.approx(receipt["energy_usage"] / 2, rel=0.01)
    with pytest.raises(SandboxError, match="has not staked"):
        tron.node.delegate(OTHER.address, BILLER.address, energy=2 * 10**6)


def test_the_fee_limit_bounds_staked_energy_too(tron):
    tron.node.stake(BILLER.address, energy=10**6)
    receipt = charge(tron, fee_limit=100_000)
    assert (receipt["result"], receipt["energy_usage"]) == ("OUT_OF_ENERGY", 1000)


def test_bandwidth_comes_whole_from_one_source(tron):
    tron.node.stake(BILLER.address, bandwidth=400)
    free = charge(tron)["net_usage"]
    assert 400 < free == resources(tron)["freeNetUsed"]
    assert charge(tron)["net_fee"] == free * 1000
    assert "NetUsed" not in resources(tron)


def test_the_deployer_pays_its_share_while_its_energy_lasts(tron):
    tron.node.stake(tron.chain.owner.address, energy=10**6)
    tron.node.share_energy(tron.billing.address, caller_percent=30)
    receipt = charge(tron)
    assert receipt["origin_energy_usage"] == receipt["energy_usage_total"] * 70 // 100
    tron.node.use(tron.chain.owner.address, energy=10**6)
    assert "origin_energy_usage" not in charge(tron)


def test_a_fork_gives_back_what_a_lost_call_used(tron):
    tron.node.stake(BILLER.address, energy=10**6)
    charge(tron)
    tron.node.fork()
    assert not {"EnergyUsed", "freeNetUsed"} & resources(tron).keys()


@pytest.mark.parametrize(
    ("permission", "problem"),
    [
        (Permission({OTHER.address: 1, BILLER.address: 1}, threshold=2), "sig error"),
        (Permission({OTHER.address: 1}, calls_contracts=False), "Permission denied"),
    ],
)
def test_a_permission_must_allow_calls_with_one_key(tron, permission, problem):
    tron.node.permissions[BILLER.address][3] = permission
    assert broadcast(tron, key=OTHER, permission=3)["message"].endswith(problem)
