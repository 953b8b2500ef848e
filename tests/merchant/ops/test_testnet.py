"""Against the local sandbox only. The vendor's has never been tried."""

import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import requests
from click.testing import CliRunner

from merchant.cli import main
from merchant.gateway.profile import Profile
from sandbox.processes import free_port
from sandbox.shop import Shop
from sandbox.stack import Stack
from sandbox.units import DAY
from signer import config
from tests.merchant import stubs
from tests.merchant.world import ManualClock
from tests.tools import ROOT

FAILED = "0x" + "fa" * 32


@pytest.fixture(scope="module")
def stack():
    with Stack(mode="unguarded", worker=False) as stack:
        stack.merchant.stop()  # the walk listens in its place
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
    result = CliRunner().invoke(main, ["testnet", *arguments], env=env, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def attended(stack, *arguments, code=0, after=None):
    """The walk in a process of its own, with someone who follows each link that it prints."""
    command = [sys.executable, "-m", "merchant", "testnet", "--timeout=120", *arguments]
    said, link = "", None
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        for line in map(bytes.decode, process.stdout):
            said += line
            link = link_in(line) if " it at http" in line else link
            if link and (after or "") in line:
                Shop(stack).confirm(link, "wallet-1")
                link = None
    assert process.returncode == code, said
    return said


def link_in(text):
    return re.search(r" it at (http\S+)", text)[1]


def charges(stack, family="evm"):
    return sum(event.name == "Charged" for event in stack.networks[family].billing.events())


def test_whole_walk_saves_its_exchanges_without_secrets(stack):
    given = [each for each in options(stack, "tvm") if "family" not in each]
    said = attended(stack, *given, "--amount=5")
    assert "callback: paid 5000000 units" in said
    assert "unsubscribe: revoked" in said
    assert said.endswith("# The built-in profile, with no change.\n")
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


def test_missing_approval_callback_is_noticed_without_waiting_for_the_timeout(stack, monkeypatch):
    monkeypatch.setattr(stack.gateway.callbacks, "hook", lambda callback: [])
    before = charges(stack)
    said = attended(stack, *options(stack), code=1, after="waiting for the approval")
    assert "the approval's callback did not come" in said
    assert "works from here, so check request.notify_url" in said
    assert charges(stack) == before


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
    given, calls = options(stack), stack.gateway.requests.total()
    env = {"PAY_ENV": "production"}
    lines = stack.merchant.env_file.read_text().splitlines()
    Path("p.env").write_text("\n".join(line for line in lines if "TEST_CLOCK" not in line))
    assert "test money only" in walk(*given, "--env-file=p.env", env=env, code=1)
    assert (stack.gateway.requests.total(), Path("testnet-run").exists()) == (calls, False)


class Rehearsal:
    """A walk between the stubs, approved and ready to bill. The test decides what follows."""

    def __init__(self, gateway, signer):
        self.gateway, self.signer, self.port = gateway, signer, free_port()
        self.env = {
            "PAY_ENV": "sandbox",
            "PAY_API_URL": f"{gateway.url}/api/mer",
            "PAY_PROFILE": "profile.toml",
            "MER_API_KEY": stubs.API_KEY,
            "MER_API_SECRET": stubs.API_SECRET,
            "MERCHANT_PUBLIC_URL": f"http://127.0.0.1:{self.port}",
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
        return walk(*arguments, f"--port={self.port}", "--timeout=0", code=code, env=self.env)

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


def test_browser_returns_from_the_gateway_to_a_page_of_the_walk(rehearsal):
    url, pages = rehearsal.gateway.calls("payment/create")[0].values["redirectionUrl"], []
    rehearsal.gateway.intercept = lambda *_: pages.append(requests.get(url, timeout=5))
    rehearsal.walk("approval")
    assert "/subscribed/" in url  # which the guide's proxy lets through
    assert (pages[0].status_code, "your terminal" in pages[0].text) == (200, True)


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


def test_approval_s_hash_is_not_reported_as_a_charge(rehearsal):
    rehearsal.gateway.rows[rehearsal.id]["transferHash"] = stubs.digest("approval")
    assert "may be the approval's" in rehearsal.walk("bill", code=1)
    assert rehearsal.signer.sent == []
    Path("profile.toml").write_text('[fields.subscriptions]\ntx_hash = ""')
    assert "the signer sent" in rehearsal.walk("bill")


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


def test_finished_walk_offers_a_new_one_and_keeps_the_old(rehearsal):
    rehearsal.tell(rehearsal.gateway.revoke(rehearsal.id))
    assert "is not finished" in rehearsal.walk("--new", code=1)
    rehearsal.walk("unsubscribe")
    assert "run this again with --new" in rehearsal.walk()
    assert "add --new" in rehearsal.walk("--plan-id=8", code=1)
    assert "link: subscription 1002" in rehearsal.walk("link", "--new")
    assert rehearsal.gateway.rows[1002]["planId"] == 7
    assert Path("testnet-run/walk-1/exchanges.jsonl").exists()


def test_profile_that_fitted_lacks_what_the_gateway_refused(rehearsal):
    def no_lang(request, _):
        return "lang" in request.values and (200, {"code": 400, "msg": "unknown field"})

    rehearsal.gateway.intercept = no_lang
    text = 'request.optional = ["lang"]\n[extra.subscribe]\nlang = "en"\ntitle = "$plan_name"'
    Path("profile.toml").write_text(text)
    rehearsal.walk("link", "--dir=other", "--plan-id=7", "--chain-id=139")
    Path("other/callbacks.jsonl").write_text(json.dumps(rehearsal.gateway.revoke(1002)))
    printed = rehearsal.walk("unsubscribe", "--dir=other").partition("# The profile that")[2]
    assert printed.endswith(':\n[extra.subscribe]\ntitle = "$plan_name"\n')
    assert Profile.load(Path("other/profile.toml"))["extra.subscribe.title"] == "$plan_name"


@pytest.mark.parametrize(
    ("reply", "line"),
    [
        ({"code": 400, "msg": "description must not be blank"}, 'description = "$plan_name"'),
        ({"data": {"subNo": 5, "paymentUrl": "/", "countDown": 60}}, 'expires_in = "countDown"'),
        ({"data": {"subscriptionId": "a1", "paymentUrl": "/", "expireTime": 60}}, 'ids = "text"'),
    ],
)
def test_link_that_does_not_fit_suggests_the_lines(rehearsal, reply, line):
    rehearsal.gateway.intercept = lambda request, _: (
        request.method == "POST" and (200, {"code": 200} | reply)
    )
    assert line in rehearsal.walk("--dir=other", "--plan-id=7", "--chain-id=139", code=1)


def test_new_walk_lists_the_chains_to_choose_from(rehearsal):
    assert "139 (Ethereum), 136 (TRON)" in rehearsal.walk("--dir=other", code=1)


def test_failure_that_reads_as_a_payment_fails_the_walk_and_names_the_field(rehearsal):
    rehearsal.walk("bill")
    failure = rehearsal.gateway.decline(rehearsal.id, FAILED, "")
    rehearsal.tell(failure | {"status": 0, "billingStatus": 2, "amount": "1"})
    assert '[fields.billing]\nstatus = "billingStatus"' in rehearsal.walk("callback", code=1)


def test_rows_with_no_hash_are_followed_by_their_time(rehearsal):
    Path("profile.toml").write_text('[row]\ntx_hash = ""')
    rehearsal.walk("bill")
    rehearsal.tell(rehearsal.gateway.charge(rehearsal.id))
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
