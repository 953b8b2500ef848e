"""Against the local sandbox only. The vendor's has never been tried."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from click.testing import CliRunner

from sandbox.shop import Shop
from sandbox.stack import Stack
from sandbox.units import DAY
from scripts.testnet_walk.__main__ import main
from signer import config
from tests.tools import ROOT


@pytest.fixture(scope="module")
def stack():
    with Stack(mode="unguarded", worker=False) as stack:
        stack.merchant.stop()  # the script listens in its place
        yield stack


def options(stack, family="evm", **plan):
    chain_id = stack.networks[family].chain_id
    plan_id = stack.gateway.create_plan(chain_id, "Test", 5_000_000, 30 * DAY, **plan).id
    given = {
        "plan-id": plan_id,
        "chain-id": chain_id,
        "family": family,
        "port": urlsplit(stack.merchant.url).port,
        "poll": 0.05,
        "env-file": stack.merchant.env_file,
    }
    return [f"--{name}={value}" for name, value in given.items()]


def walk(*arguments, code=0, env=None):
    result = CliRunner().invoke(main, arguments, env=env, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def link_in(text):
    return re.search(r" it at (http\S+)", text)[1]


def charges(stack, family="evm"):
    return sum(event.name == "Charged" for event in stack.networks[family].billing.events())


def test_whole_walk_saves_its_exchanges_without_secrets(stack):
    command = [sys.executable, "-m", "scripts.testnet_walk", "--timeout=60", *options(stack, "tvm")]
    env = os.environ | {"PYTHONPATH": f"{os.environ['PYTHONPATH']}{os.pathsep}{ROOT}"}
    said = []
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            said.append(line)
            if " it at http" in line:
                Shop(stack).confirm(link_in(line), "wallet-1")
    assert process.returncode == 0
    assert "callback: paid 5000000 units" in "".join(said)
    assert "unsubscribe: revoked" in said[-2]
    assert charges(stack, "tvm") == 1

    lines = Path("testnet-run/exchanges.jsonl").read_text().splitlines()
    exchanges = [json.loads(line) for line in lines]
    assert {each["with"] for each in exchanges} == {"gateway", "signer", "callback"}
    assert "paymentUrl" in exchanges[0]["response"]["body"]
    for each in exchanges:
        headers = {name.upper(): value for name, value in each["request"]["headers"].items()}
        assert headers["X-PAY-SIGN"] == "[redacted]"
    saved = "".join(path.read_text() for path in Path("testnet-run").iterdir())
    for name in ("MER_API_KEY", "MER_API_SECRET", "SIGNER_SECRET"):
        assert stack.merchant.settings[name] not in saved


def test_steps_can_be_taken_one_at_a_time_and_never_bill_twice(stack):
    given, before = options(stack), charges(stack)
    assert "`link` first" in walk("bill", *given, code=1)
    link = link_in(walk("link", *given))
    assert "gave up waiting for the approval" in walk("approval", "--timeout=0", *given, code=1)
    assert "not approved" in walk("bill", *given, code=1)
    Shop(stack).confirm(link, "wallet-2")
    walk("approval", *given)
    stack.gateway.lagging = True
    try:
        first = walk("bill", *given)
        assert "done before" in walk("bill", *given)
        # As if it had died before noting the signer's answer.
        state = Path("testnet-run/state.json")
        state.write_text(json.dumps(json.loads(state.read_text()) | {"done": ["link"]}))
        assert "may have been sent" in walk("bill", *given, env={"SIGNER_KIND": "vendor"}, code=1)
        assert walk("bill", *given) == first
    finally:
        stack.gateway.lagging = False
    assert charges(stack) == before + 1
    assert "another plan" in walk(*options(stack), code=1)


def test_first_payment_pulled_at_approval_is_not_billed_again(stack):
    given, before = options(stack, pull_at_approval=True), charges(stack)
    Shop(stack).confirm(link_in(walk("link", *given)), "wallet-3")
    assert "at approval, without us" in walk("approval", "bill", *given)
    assert charges(stack) == before + 1


def test_production_is_refused_before_any_request(stack):
    given, requests = options(stack), stack.gateway.requests.total()
    env = {"PAY_ENV": "production"}
    lines = stack.merchant.env_file.read_text().splitlines()
    Path("p.env").write_text("\n".join(line for line in lines if "TEST_CLOCK" not in line))
    assert "test money only" in walk(*given, "--env-file=p.env", env=env, code=1)
    assert (stack.gateway.requests.total(), Path("testnet-run").exists()) == (requests, False)


@pytest.mark.parametrize(
    ("name", "network_id", "contract"),
    [
        ("sepolia", 11155111, "0x" + "11" * 20),
        ("bsc-testnet", 97, "0x" + "11" * 20),
        ("tron-nile", 0xCD8690DC, "TD5gsCwxykWsLN9aPrq2TAfNjByuZKYp4E"),
    ],
)
def test_sample_signer_config_lacks_only_the_contract(name, network_id, contract):
    text = (ROOT / f"scripts/testnet_signers/{name}.toml").read_text()
    Path("signer.toml").write_text(text.replace('contract = ""', f'contract = "{contract}"'))
    (chain,) = config.load(Path("signer.toml")).chains.values()
    assert chain.network_id == network_id
