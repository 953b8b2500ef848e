import os
import subprocess
import sys
from pathlib import Path

import pytest

from contracts_abi import reference
from paycycle.clock import FileClock
from sandbox.chains import Billing, Reverted, Wallet, evm_chain
from tests.tools import ROOT, require

PRICE, MONTH = 5_000_000, 30 * 86400
BILLER, ANN, BOB = Wallet("biller"), Wallet("ann"), Wallet("bob")
ANNS, BOBS = (1, b"a" * 32), (2**200, b"b" * 32)


@pytest.fixture(scope="module")
def clock(tmp_path_factory):
    return FileClock(tmp_path_factory.mktemp("clock") / "offset")


@pytest.fixture(scope="module")
def chain(clock):
    require("anvil")
    with evm_chain(clock, "anvil") as chain:
        yield chain


def deploy(chain, mode="guarded", interval=MONTH, **options):
    billing = Billing.deploy(chain, mode, **options)
    billing.add_biller(BILLER)
    billing.create_plan(1, PRICE, interval)
    billing.enrol([ANNS, BOBS], [ANN, BOB], 1, 10 * PRICE)
    return billing


def charge(billing, *pairs):
    """What became of each item: "charged", or the reason why not."""
    tx_hash = billing.charge(BILLER, pairs)
    events = [event for event in billing.events() if event.tx_hash == tx_hash]
    return [event.fields.get("reason", "charged") for event in events]


def test_the_committed_output_is_what_the_sources_compile_to(tmp_path):
    path = f"{Path(require('vyper')).parent}{os.pathsep}{os.environ['PATH']}"
    env = os.environ | {"PATH": path, "PYTHON": sys.executable}
    subprocess.run([ROOT / "scripts/compile-contracts", tmp_path], env=env, check=True)
    fresh, committed = (
        {file.name: file.read_text() for file in folder.iterdir()}
        for folder in (tmp_path, reference.COMPILED)
    )
    assert fresh == committed


@pytest.mark.parametrize(
    ("mode", "later"), [("guarded", ["charged", "not due"]), ("unguarded", ["charged"] * 2)]
)
def test_only_the_unguarded_mode_charges_twice_in_a_cycle(chain, clock, mode, later):
    billing = deploy(chain, mode)
    assert charge(billing, ANNS, ANNS) == later
    clock.advance(3 * MONTH)
    chain.keep_time()
    assert charge(billing, ANNS, ANNS) == later
    assert billing.balance(billing.treasury) == 2 * later.count("charged") * PRICE


@pytest.mark.parametrize("mode", ["guarded", "unguarded"])
def test_failures_are_logged_and_spare_the_other_items(chain, mode):
    billing = deploy(chain, mode)
    billing.set_balance(ANN, PRICE - 1)
    stranger = (1, b"x" * 32)
    assert charge(billing, ANNS, stranger, BOBS) == [
        "insufficient balance",
        "not active",
        "charged",
    ]
    billing.approve(ANN, 0)
    assert charge(billing, ANNS) == ["insufficient allowance"]
    billing.revoke(ANN, *ANNS)
    assert charge(billing, ANNS) == ["not active"]


@pytest.mark.parametrize(
    ("token", "reason"), [("Token", "insufficient balance"), ("QuietToken", "")]
)
def test_all_or_nothing_reverts_the_batch(chain, token, reason):
    billing = deploy(chain, "all-or-nothing", token=token)
    billing.set_balance(BOB, 0)
    with pytest.raises(Reverted) as refusal:
        charge(billing, ANNS, BOBS)
    assert refusal.value.reason == reason
    assert charge(billing, ANNS) == ["charged"]


def test_a_quiet_token_fails_with_an_empty_reason(chain):
    billing = deploy(chain, token="QuietToken")
    billing.set_balance(ANN, 0)
    assert charge(billing, ANNS, BOBS) == ["", "charged"]


def test_strangers_and_a_pause_are_refused(chain):
    billing = deploy(chain)
    with pytest.raises(Reverted, match="not the biller"):
        billing.charge(ANN, [ANNS])
    with pytest.raises(Reverted, match="not the payer"):
        billing.revoke(BOB, *ANNS)
    billing.set_paused(True)
    with pytest.raises(Reverted, match="paused"):
        charge(billing, ANNS)


def test_a_one_time_plan_is_charged_once(chain, clock):
    billing = deploy(chain, interval=0)
    assert charge(billing, ANNS) == ["charged"]
    clock.advance(24 * MONTH)
    chain.keep_time()
    assert charge(billing, ANNS) == ["not due"]


def test_the_first_payment_can_be_pulled_at_approval(chain):
    billing = deploy(chain)
    billing.create_plan(2, PRICE, MONTH, pull_at_approval=True)
    billing.subscribe(ANN, 3, b"c" * 32, 2)
    assert billing.balance(billing.treasury) == PRICE
    assert charge(billing, (3, b"c" * 32)) == ["not due"]


def test_a_batch_at_least_halves_the_gas_of_a_charge(chain):
    billing = deploy(chain)
    pairs = [(number, b"h" * 32) for number in range(10, 110)]
    billing.enrol(pairs, [Wallet(str(number)) for number, _ in pairs], 1, 10 * PRICE)
    charge(billing, ANNS)  # the treasury's first payment costs more than any later one
    single, batch = (
        int(chain.rpc("eth_getTransactionReceipt", billing.charge(BILLER, each))["gasUsed"], 16)
        for each in ([BOBS], pairs)
    )
    assert billing.balance(billing.treasury) == 102 * PRICE
    assert batch / len(pairs) <= single / 2
