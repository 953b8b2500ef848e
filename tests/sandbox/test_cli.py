import json
import re
import socket
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, suppress
from datetime import datetime

import pytest
import requests

from merchant.ops.scaffold import TEMPLATES
from sandbox.chains import run_anvil
from sandbox.demo import Demo
from sandbox.errors import SandboxError
from sandbox.processes import free_port
from sandbox.shop import Shop
from sandbox.stack import Stack
from sandbox.units import DAY, parse_duration
from tests.tools import require, wait_until

COMMAND = [sys.executable, "-m", "sandbox"]
# Three payments from the wallet that stays, and two from each of the others.
TOTALS = {
    "chains": {
        "evm": {"payments": 7, "booked": 7 * 29_990_000, "on_chain": 7 * 29_990_000},
        "tvm": {"payments": 7, "booked": 7 * 9_990_000, "on_chain": 7 * 9_990_000},
    }
}


def run(*arguments, command=COMMAND):
    return subprocess.run([*command, *arguments], capture_output=True, text=True)


def demo(*arguments):
    result = run("demo", *arguments)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def dashboard(url, password):
    with requests.Session() as session:
        form = session.get(url)
        token = re.search(r'name="csrf_token" value="(\w+)"', form.text)[1]
        return session.post(form.url, data={"csrf_token": token, "password": password}).text


def test_the_demo_balances_on_the_guarded_contract():
    assert json.loads(demo("--json")) == TOTALS


def test_the_demo_balances_on_the_all_or_nothing_contract_and_an_outside_node():
    require("anvil")
    # A node that an earlier demo has moved into the future.
    with run_anvil("--timestamp", str(int(time.time()) + 62 * DAY)) as url:
        assert json.loads(demo("--json", "--mode", "all-or-nothing", "--evm-rpc", url)) == TOTALS


def test_on_the_unguarded_contract_the_merchant_prevents_the_second_charge():
    account = demo("--mode", "unguarded")
    assert "asked twice in one cycle, charges 2 times" in account
    assert "still offers 6 paid subscriptions" in account
    assert "charges 0 of them again" in account
    assert account.count("past_due, insufficient balance") == 2
    assert "wallet-1  warned: 25.99 USDT is missing" in account
    assert account.count("declined on a reading of its wallet, with no transaction") == 2
    assert re.search(r"Checked 14 payments and \d+ transactions of ours: 0 differences", account)
    assert len(re.findall(r"USDT  (0x)?[0-9a-f]{64}$", account, re.MULTILINE)) == 14
    assert len(re.findall(r"7 payments, .*: equal", account)) == 2


def test_the_second_dialect_and_its_signer_routes_need_only_the_override_file():
    assert json.loads(demo("--json", "--dialect", "second", "--signer", "vendor")) == TOTALS


def test_up_opens_on_history_and_advance_bills_the_next_month(tmp_path):
    output = tmp_path / "output"
    with output.open("w") as file, subprocess.Popen([*COMMAND, "up"], stdout=file) as process:
        try:
            wait_until(lambda: "Ctrl-C" in output.read_text() or process.poll(), timeout=240)
            printed = dict(re.findall(r"^(\w+)  +(\S+)", output.read_text(), re.MULTILINE))
            assert "Monthly recurring revenue" in dashboard(printed["Dashboard"], printed["Token"])
            assert "Continue to your wallet" in requests.get(printed["Checkout"]).text

            def rows(path):
                headers = {"Authorization": f"Bearer {printed['Token']}"}
                reply = requests.get(f"{printed['API']}/{path}?limit=1000", headers=headers)
                return reply.json()["data"]

            statuses = Counter(each["status"] for each in rows("subscriptions"))
            assert len(statuses) == 7, statuses
            payments = rows("payments")
            times = [datetime.fromisoformat(each["created_at"]).timestamp() for each in payments]
            assert min(times) < time.time() - 90 * DAY
            assert abs(max(times) - time.time()) < DAY
            inbox = printed["Mailbox"]
            wait_until(lambda: "Your receipt from" in requests.get(inbox).text)
            assert "No mail yet" in requests.get(inbox, params={"to": "nobody"}).text
            for form in ("1", "1/html"):
                assert printed["API"].removesuffix("v1") in requests.get(f"{inbox}/{form}").text
            assert "already running" in run("up").stderr
            assert "It is now" in run("advance", "31d").stdout
            wait_until(lambda: len(rows("payments")) > len(payments))
        finally:
            process.terminate()
    assert process.returncode == 0
    assert not list(tmp_path.glob(".sandbox/run-*"))
    assert "no sandbox is running" in run("advance", "31d").stderr


def test_help_works_without_the_extra_and_the_demo_names_it():
    program = "import sys; sys.modules['eth_abi'] = None; from sandbox.cli import main; main()"
    command = [sys.executable, "-c", program]
    assert "demo" in run("--help", command=command).stdout
    result = run("demo", command=command)
    [line] = result.stderr.splitlines()
    assert (result.returncode, "paycycle[sandbox]" in line) == (1, True)


@pytest.mark.parametrize("text", ["", "31", "-1d", "1.5d", "31 days", "9999w"])
def test_a_bad_duration_is_refused(text):
    with pytest.raises(SandboxError, match="duration"):
        parse_duration(text)


def test_the_house_style_needs_only_the_profile_that_init_writes():
    env = {"PAY_PROFILE": str(TEMPLATES / "profile.toml.in")}
    with Stack(dialect="house", signer_kind="vendor", merchant_env=env) as stack:
        assert all(books.agree for books in Demo(stack, say=lambda line: None).run().values())
        statuses = Counter(each["status"] for each in Shop(stack).list_all("/subscriptions"))
    assert statuses == {"active": 2, "past_due": 2, "expired": 2}


def free_range(count):
    while True:
        first = free_port()
        with suppress(OSError, OverflowError), ExitStack() as held:
            for port in range(first, first + count):
                held.enter_context(socket.create_server(("127.0.0.1", port)))
            return first


def test_the_gateway_alone_serves_a_new_installation_on_fixed_ports(tmp_path):
    port, output = free_range(5), tmp_path / "output"
    up = [*COMMAND, "up", "--gateway-only", "--dialect=house", f"--port={port}"]
    merchant = [sys.executable, "-m", "merchant"]
    with output.open("w") as file, subprocess.Popen(up, stdout=file) as process:
        try:
            wait_until(lambda: "Ctrl-C" in output.read_text() or process.poll(), timeout=240)
            printed = output.read_text()
            ports = {int(each) - port for each in re.findall(r"127.0.0.1:(\d+)", printed)}
            assert ports == {1, 2, 3, 4}
            run("init", command=merchant)
            with (tmp_path / ".env").open("a") as env:
                env.writelines(re.findall(r"^[A-Z_]+=.*\n", printed, re.M))
                env.write(f"MERCHANT_PUBLIC_URL=http://127.0.0.1:{port}\n")
            walk = ["testnet", "link", "--plan-id=2", "--chain-id=136", f"--port={port}"]
            assert (
                f"approve it at http://127.0.0.1:{port + 1}/" in run(*walk, command=merchant).stdout
            )
            for chain, address, status in [
                (139, "0x" + "11" * 20, 200),
                (136, "TD5gsCwxykWsLN9aPrq2TAfNjByuZKYp4E", 200),
                (136, "0x11", 400),
            ]:
                form = {"chain_id": chain, "address": address}
                reply = requests.post(f"http://127.0.0.1:{port + 1}/sandbox/signers", data=form)
                assert reply.status_code == status
            assert f"cannot listen on 127.0.0.1:{port + 3}" in run(*up[3:], "--dir=b").stderr
        finally:
            process.terminate()
    assert process.returncode == 0
