"""Against the local sandbox only. The vendor's has never been tried."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from click.testing import CliRunner

from sandbox.shop import Shop
from sandbox.stack import Stack
from sandbox.units import DAY
from scripts.testnet_walk.__main__ import main
from signer import config
from tests.merchant import stubs
from tests.merchant.world import ManualClock
from tests.tools import ROOT

FAILED = "0x" + "fa" * 32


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


class Rehearsal:
    """A walk between the stubs, approved and ready to bill. The test decides what follows."""

    def __init__(self, gateway, signer):
        self.gateway, self.signer = gateway, signer
        self.env = {
            "PAY_ENV": "sandbox",
            "PAY_API_URL": f"{gateway.url}/api/mer",
            "PAY_PROFILE": "profile.toml",
            "MER_API_KEY": stubs.API_KEY,
            "MER_API_SECRET": stubs.API_SECRET,
            "MERCHANT_PUBLIC_URL": "http://localhost",
            "MERCHANT_API_TOKEN": "t" * 32,
            "MERCHANT_SECRET_KEY": "k" * 32,
            "SIGNER_URL": signer.url,
            "SIGNER_KIND": "vendor",
        }
        Path("profile.toml").touch()
        self.walk("link", "--plan-id=7", "--chain-id=139", "--family=evm")
        (self.id,) = gateway.rows
        gateway.approve(self.id)

    def walk(self, *arguments, code=0):
        return walk(*arguments, "--port=0", "--timeout=0", code=code, env=self.env)

    def tell(self, callback):
        with Path("testnet-run/callbacks.jsonl").open("a") as file:
            file.write(json.dumps(callback) + "\n")

    def decline(self, reason="insufficient balance"):
        self.walk("bill")
        self.tell(self.gateway.decline(self.id, FAILED, reason))


@pytest.fixture
def rehearsal():
    gateway, signer = stubs.Gateway(ManualClock()), stubs.Signer()
    try:
        yield Rehearsal(gateway, signer)
    finally:
        gateway.stop()
        signer.stop()


def test_empty_wallet_is_a_good_result_and_the_walk_goes_on(rehearsal):
    rehearsal.decline()
    said = rehearsal.walk(code=1)  # nobody revokes it in time
    assert "the customer's balance, and the list shows no payment" in said
    assert "revoke it at" in said
    rehearsal.tell(rehearsal.gateway.revoke(rehearsal.id))
    assert "unsubscribe: revoked" in rehearsal.walk()
    assert rehearsal.signer.sent == [rehearsal.id]


@pytest.mark.parametrize(("reason", "code"), [("insufficient balance", 0), ("paused", 1)])
def test_failed_charge_is_sent_again_by_the_next_run(rehearsal, reason, code):
    rehearsal.decline(reason)
    rehearsal.walk("callback", code=code)
    assert "gave up waiting for the billing callback" in rehearsal.walk(code=1)
    rehearsal.tell(rehearsal.gateway.charge(rehearsal.id))
    assert "callback: paid" in rehearsal.walk("bill", "callback")
    assert rehearsal.signer.sent == [rehearsal.id] * 2


def test_empty_wallet_that_our_signer_leaves_out(rehearsal):
    rehearsal.env |= {"SIGNER_KIND": "paycycle", "SIGNER_SECRET": stubs.SIGNER_SECRET}
    rehearsal.signer.skip[rehearsal.id] = "insufficient balance"
    assert "no callback will come" in rehearsal.walk("bill", "callback")
    rehearsal.signer.skip.clear()
    assert "the signer sent" in rehearsal.walk("bill")


@pytest.mark.parametrize(
    ("shown", "problem"),
    [({"transferHash": FAILED}, "row.tx_hash"), ({"nextPayTime": 2**31}, "next pay time moved")],
)
def test_list_that_shows_a_failure_as_a_payment_fails_the_walk(rehearsal, shown, problem):
    rehearsal.decline()
    rehearsal.gateway.rows[rehearsal.id].update(shown)
    assert problem in rehearsal.walk("callback", code=1)


def test_one_run_suggests_every_line_that_a_callback_needs(rehearsal):
    rehearsal.walk("bill")
    callback = rehearsal.gateway.charge(rehearsal.id)
    del callback["status"]
    callback["payAmount"], callback["result"] = callback.pop("amount"), "SUCCESS"
    rehearsal.tell(callback)
    lines = re.search(r"^# The sugg.*?(?=^The exch)", rehearsal.walk(code=1), re.M | re.S)[0]
    assert tomllib.loads(lines)["callback"] == {"status": "result", "amount": "payAmount"}
    Path("profile.toml").write_text(lines)
    assert "callback: paid" in rehearsal.walk("callback")


def test_vendor_s_refusals_name_the_way_on(rehearsal):
    signer = rehearsal.signer
    signer.intercept = lambda *_: (404, b"Not Found")
    assert "signer.evm_route" in rehearsal.walk("bill", code=1)
    signer.intercept = lambda *_: (200, {"code": 0, "msg": "chainId required"})
    for _ in range(2):
        assert re.search(r"code 0 .*signer\.not_sent.*--dir", rehearsal.walk("bill", code=1))
    assert len(signer.requests) == 2
    signer.intercept = None
    Path("profile.toml").write_text("[signer]\nnot_sent = [0]")
    assert "the signer sent" in rehearsal.walk("bill")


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
