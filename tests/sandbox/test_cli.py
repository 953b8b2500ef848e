import json
import re
import subprocess
import sys
import time
from collections import Counter
from datetime import datetime

import pytest
import requests

from sandbox.chains import run_anvil
from sandbox.errors import SandboxError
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
