"""Energy, bandwidth and TRX, counted apart."""

import pytest

from sandbox.chains import Wallet
from tests.signer.commands import doctor, operate
from tests.tools import wait_until

PLENTY = {"energy": 10**7, "bandwidth": 10**5}


def without_trx(tron, **options):
    rig = tron(**options)
    rig.chain.set_native_balance(rig.biller.address, 0)
    return rig, rig.chain.node


@pytest.mark.parametrize("source", ["staked", "delegated", "the deployer"])
def test_an_account_whose_resources_cover_everything_needs_no_trx_and_no_budget(tron, source):
    rig, node = without_trx(tron)
    if source == "staked":
        node.stake(rig.biller.address, **PLENTY)
    elif source == "delegated":
        node.stake(Wallet("giver").address, **PLENTY)
        node.delegate(Wallet("giver").address, rig.biller.address, **PLENTY)
    else:
        node.stake(rig.biller.address, bandwidth=PLENTY["bandwidth"])
        node.stake(rig.chain.owner.address, **PLENTY)
        node.share_energy(rig.billing.address, 0)
    assert doctor(rig)["balance"].startswith("ok: 0 TRX, ")

    rig.start(daily_fee_budget="0.01")
    for number in (1, 2, 3):
        rig.bill([number], f"r{number}")
    assert [rig.final(f"r{number}")["feePaid"] for number in (1, 2, 3)] == ["0"] * 3
    assert (rig.charged(), rig.alerts()) == ([1, 2, 3], {})


def test_energy_does_not_pay_for_bandwidth(tron):
    rig, node = without_trx(tron)
    node.stake(rig.biller.address, energy=PLENTY["energy"])
    node.use(rig.biller.address, free_bandwidth=600)
    assert "for lack of staked bandwidth" in rig.start().refusal([1])["description"]
    assert doctor(rig)["balance"].startswith("failed")

    rig.chain.set_native_balance(rig.biller.address, 10**6)
    rig.bill([1])
    assert 0 < int(rig.final()["feePaid"]) < 10**6


def test_unmined_batches_keep_their_share_of_the_energy(tron):
    rig, node = without_trx(tron)
    node.stake(rig.biller.address, energy=150_000, bandwidth=PLENTY["bandwidth"])
    rig.proxy.rules["wallet/triggerconstantcontract"] = lambda c: (
        c.forward() | {"energy_used": 10**5}
    )
    rig.proxy.rules["wallet/broadcasthex"] = lambda call: {"result": True}
    rig.start().bill([1])
    assert "for lack of staked energy" in rig.refusal([2], "b")["description"]


def test_a_cap_on_burning_makes_batches_smaller_and_then_makes_them_wait(tron):
    rig = tron(payers=8)
    node = rig.chain.node
    node.stake(rig.biller.address, energy=150_000)
    reply = rig.start(max_energy_burn=0).post(range(1, 9))
    assert reply.status_code == 413
    rig.bill(range(1, reply.json()["data"]["batchSize"] + 1), "b")
    assert node.mined[bytes.fromhex(rig.final("b")["txHash"])][1].bill.energy_fee == 0

    node.use(rig.biller.address, energy=150_000)
    assert rig.start(max_energy_burn=0).refusal([8], "c")["msg"] == "no_energy"
    assert rig.health() == ["no_energy"]
    node.stake(rig.biller.address, **PLENTY)
    rig.bill([8], "c")
    assert rig.health() == []


def test_the_cap_on_burning_is_for_the_whole_day(tron):
    rig = tron().start()
    rig.bill([1])
    burned = rig.chain.node.mined[bytes.fromhex(rig.final()["txHash"])][1].bill.energy_fee
    assert rig.start(max_energy_burn=burned * 1.5 / 10**6).refusal([2], "b")["msg"] == "no_energy"


def test_burning_trx_is_news_only_where_staking_used_to_pay(tron):
    rig = tron().start()
    node = rig.chain.node

    def alerts_after(number):
        rig.bill([number], name := f"r{len(rig.sent())}")
        rig.final(name)
        return rig.alerts()

    assert alerts_after(1) == {}
    node.stake(rig.biller.address, **PLENTY)
    assert alerts_after(2) == {}
    node.use(rig.biller.address, energy=PLENTY["energy"])
    assert " TRX for energy" in alerts_after(3)["burning_trx"]
    node.stake(rig.biller.address, energy=3 * PLENTY["energy"])
    alerts_after(1)
    wait_until(lambda: not rig.alerts())


def test_status_and_metrics_show_the_resources_and_what_a_charge_costs(tron):
    rig = tron().start()
    rig.chain.node.stake(rig.biller.address, **PLENTY)
    rig.bill([1, 2])
    done = rig.chain.node.mined[bytes.fromhex(rig.final()["txHash"])][1]
    cost = {"fee": "0", "energy": done.energy // 2, "bandwidth": done.bill.net_usage // 2}
    assert rig.status()["chargeCost"] == cost
    assert rig.status()["resources"]["energyPrice"] == rig.chain.node.energy_price
    wait_until(lambda: 0 < rig.status()["resources"]["energy"] < PLENTY["energy"])

    shown = operate(rig, "status")
    assert "left of 10,000,000 a day" in shown
    assert f"a charge     0 TRX, {cost['energy']:,} energy, {cost['bandwidth']} bandwidth" in shown
    metrics = rig.request("GET", "/metrics").text
    assert f'signer_charge_energy{{chain="136"}} {cost["energy"]}.0' in metrics
    assert 'signer_bandwidth_limit{chain="136"} 100600.0' in metrics


def test_an_expired_transaction_leaves_its_energy_to_the_one_that_replaces_it(tron, tron_clock):
    rig, node = without_trx(tron)
    node.stake(rig.biller.address, energy=150_000, bandwidth=PLENTY["bandwidth"])
    rig.proxy.rules = {
        "wallet/triggerconstantcontract": lambda call: call.forward() | {"energy_used": 10**5},
        "wallet/broadcasthex": lambda call: {"result": True},
    }
    rig.start().bill([1])
    tron_clock.seconds += 100
    wait_until(lambda: len(rig.sent()) == 2 or rig.batch()["state"] != "pending")
    assert rig.batch()["state"] == "pending"
