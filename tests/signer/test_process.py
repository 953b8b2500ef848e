"""The signer as a real process: signals, crashes, locks and logs."""

import json
import signal
import subprocess
import sys
import threading
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest
import requests

from tests.signer.proxy import HANG_UP, Http
from tests.signer.rig import SECRET
from tests.tools import wait_until

SERVE = [sys.executable, "-m", "signer", "serve", "--config", "signer.toml", "--port", "0"]
SEND = {"evm": "eth_sendRawTransaction", "tvm": "wallet/broadcasthex"}
LOG = Path("signer.log")


@contextmanager
def serving(*rigs):
    env = {name: value for rig in rigs for name, value in rig.env().items()}
    Path(".env").write_text("".join(f"{name}={value}\n" for name, value in env.items()))
    with LOG.open("w") as log, subprocess.Popen(SERVE, stderr=log, stdout=log) as process:
        try:
            wait_until(lambda: process.poll() is not None or "listening" in LOG.read_text())
            assert process.poll() is None, LOG.read_text()
            for rig in rigs:
                rig.url = next(line["url"] for line in log_lines() if "url" in line)
            yield process
        finally:
            process.kill()


def log_lines():
    return [json.loads(line) for line in LOG.read_text().splitlines()]


@pytest.mark.parametrize("reached_the_node", [False, True])
def test_after_kill_9_in_mid_broadcast_a_restart_sees_the_batch_through(
    evm, tron, reached_the_node
):
    rigs, killed = (evm(), tron()), threading.Event()
    rigs[0].configure(beside=rigs[1])

    def never_answer(call):
        if reached_the_node:
            call.forward()
        return killed.wait(30) and HANG_UP

    with ThreadPoolExecutor() as pool, serving(*rigs):
        for rig in rigs:
            rig.proxy.rules[SEND[rig.chain.family]] = never_answer
        replies = [pool.submit(rig.post, [1, 2], rig.chain.family) for rig in rigs]
        wait_until(lambda: all(rig.sent() for rig in rigs))
    killed.set()
    assert all(isinstance(each.exception(), requests.ConnectionError) for each in replies)

    for rig in rigs:
        rig.proxy.rules.clear()
    with serving(*rigs):
        for rig in rigs:
            final = rig.final(rig.chain.family)
            assert final["state"] == "confirmed"
            assert rig.bill([1, 2], rig.chain.family) == final
            assert (len(rig.sent()), rig.charged()) == (1, [1, 2])


def test_a_second_signer_is_refused_and_sigterm_finishes_the_request_in_hand(evm):
    rig, release = evm(), threading.Event()
    rig.configure(rpc_timeout_seconds=60)
    rig.proxy.rules["eth_call"] = lambda call: release.wait(60) and call.forward()
    with ThreadPoolExecutor() as pool, serving(rig) as process:
        second = subprocess.run(SERVE, capture_output=True, text=True, timeout=60)
        assert second.returncode == 1
        assert (
            second.stderr == f"Error: another signer is using the journal {Path.cwd()}/signer.db\n"
        )

        reply = pool.submit(rig.bill, [1])
        wait_until(lambda: rig.proxy.seen("eth_call"))
        process.send_signal(signal.SIGTERM)
        wait_until(lambda: "signer stopping" in LOG.read_text())
        release.set()
        assert reply.result()["state"] == "pending"
        assert process.wait(30) == 0
    assert wait_until(rig.charged) == [1]


def test_no_secret_reaches_a_log_a_reply_or_the_journal(evm):
    rig = evm()
    broken = rig.new_proxy()
    credentials = ["pa55word", "path-credential", "query%2Bcredential", "header-credential"]
    url = "http://user:{}@{{}}/v3/{}?key={}".format(*credentials)
    urls = [
        {"url": url.format(each.url[7:]), "headers": {"X-Key": credentials[3]}}
        for each in (broken, rig.proxy)
    ]
    rig.configure(rpc_urls=urls)
    broken.rules["*"] = lambda call: Http(401)

    def echo(call):
        login = call.headers["Authorization"]
        return call.error(f"no quota for {call.path} with {call.headers['X-Key']} {login}")

    with serving(rig):
        rig.proxy.rules["eth_call"] = echo
        replies = [rig.post([1])]
        rig.proxy.rules = {"eth_sendRawTransaction": echo}
        wait_until(lambda: rig.post([1]).ok)
        replies += [rig.post([1]), rig.request("GET", "/PayTool/status")]
    assert all("no quota" in reply.text for reply in replies[:2])
    assert {"request refused", "batch accepted"} <= {line["message"] for line in log_lines()}

    written = [path.read_bytes() for path in (LOG, *Path().glob("signer.db*"))]
    everything = b"".join([*written, *(reply.content for reply in replies)])
    for secret in [
        *credentials,
        b64encode(b"user:pa55word").decode(),
        SECRET,
        rig.biller.key.hex(),
    ]:
        assert secret.encode() not in everything
    assert rig.biller.key not in everything
    assert Path("signer.db").stat().st_mode & 0o077 == 0


def test_help_needs_no_chain_library_and_a_missing_one_is_named_in_a_line():
    without_extra = (
        "import sys; sys.modules.update(dict.fromkeys('eth_account eth_abi web3 tronpy'.split()))"
        "; from signer.cli import main; main()"
    )
    python = [sys.executable, "-c", without_extra]
    assert "doctor" in subprocess.check_output([*python, "--help"], text=True)
    done = subprocess.run([*python, "doctor", "--config", "x"], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "pip install 'paycycle[signer]'" in done.stderr
