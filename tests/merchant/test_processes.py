"""The service as real processes: starting, stopping, dying and being taken over."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests

from merchant.cli.running import THREADS
from merchant.rules.records import Batch
from sandbox.processes import free_port, listening
from tests.merchant import stubs
from tests.merchant.world import key_of, on_both_databases
from tests.tools import BIN, wait_until


@pytest.fixture
def start(world, tmp_path):
    """Starts a merchant command, or any program, with the world's settings."""
    world.clock.time = int(time.time()) - 60
    children = []

    def start(*arguments, program=(sys.executable, "-m", "merchant"), **env):
        with (tmp_path / "log").open("a") as log:
            command, env = [*program, *arguments], os.environ | world.env | env
            children.append(subprocess.Popen(command, env=env, stderr=log))
        return children[-1]

    yield start
    for child in children:
        child.kill()
        child.wait()


def hold_posts(world):
    """Keeps the signer's first billing request waiting until the returned event is set."""
    go_on = threading.Event()

    def intercept(request, answer):
        if request.method == "POST" and len(world.signer.calls("signSubscription")) == 1:
            go_on.wait(60)

    world.signer.intercept = intercept
    return go_on


def attempt_statuses(world):
    return [each["status"] for each in world.history("payment_intents")[0]["attempts"]]


def test_acknowledged_callback_survives_kill_9(world, start):
    subscription, port = world.link(), free_port()
    server = start("serve", "--port", str(port), "--no-worker")
    wait_until(lambda: listening(port))
    body = json.dumps(world.gateway.approve(key_of(subscription))).encode()
    now, path = str(int(time.time())), "/callbacks/payprotocol"
    signature = stubs.signature(stubs.API_SECRET, now, "POST", path, body)
    headers = {"X-PAY-TIMESTAMP": now, "X-PAY-SIGN": signature}

    assert requests.post(f"http://127.0.0.1:{port}{path}", body, headers=headers).text == "success"
    server.kill()

    world.run("callbacks")
    assert world.read(subscription)["authorization"]["status"] == "approved"


def test_sigterm_finishes_the_batch_and_the_request_in_hand(world, start, tmp_path):
    subscription, port, go_on = world.approved(), free_port(), hold_posts(world)
    server = start("serve", "--port", str(port))
    wait_until(lambda: world.signer.calls("signSubscription"))
    world.gateway.intercept = lambda request, _: not go_on.wait(60)
    replies = []
    url = f"http://127.0.0.1:{port}/v1/subscriptions/{subscription['id']}/unsubscribe_link"
    headers = {"Authorization": f"Bearer {world.env['MERCHANT_API_TOKEN']}"}
    caller = threading.Thread(target=lambda: replies.append(requests.post(url, headers=headers)))
    caller.start()
    wait_until(lambda: world.gateway.calls("cancel/create"))

    server.send_signal(signal.SIGTERM)
    wait_until(lambda: "finishing the work" in (tmp_path / "log").read_text())
    go_on.set()
    caller.join()

    assert (server.wait(60), replies[0].status_code, attempt_statuses(world)) == (0, 201, ["sent"])
    lines = [json.loads(line) for line in (tmp_path / "log").read_text().splitlines()]
    assert {line["level"] for line in lines} == {"info"}


def test_hung_gateway_holds_up_neither_other_requests_nor_sigterm(world, start):
    subscription, port, go_on = world.active(), free_port(), threading.Event()
    world.gateway.intercept = lambda *_: go_on.wait(120) and stubs.DROP
    server = start("serve", "--port", str(port))
    wait_until(lambda: listening(port))
    headers = {"Authorization": f"Bearer {world.env['MERCHANT_API_TOKEN']}"}

    def call(method, path):
        return requests.request(method, f"http://127.0.0.1:{port}{path}", headers=headers)

    link = f"/v1/subscriptions/{subscription['id']}/unsubscribe_link"
    with ThreadPoolExecutor(THREADS + 4) as pool:
        links = [pool.submit(call, "POST", link) for _ in range(THREADS + 4)]
        wait_until(lambda: len(world.gateway.calls("cancel/create")) == len(links))
        assert call("GET", f"/v1/customers/{subscription['customer_id']}/entitlements").ok
        assert call("GET", "/healthz").ok
        assert not any(each.done() for each in links)

        server.send_signal(signal.SIGTERM)
        assert server.wait(60) == 0
    go_on.set()


@on_both_databases
def test_batch_held_by_a_dead_worker_is_voided_and_taken_over(world, start):
    world.approved()
    go_on = hold_posts(world)
    quick = {"MERCHANT_SIGNER_TIMEOUT": "2", "MERCHANT_BILL_SECONDS": "0.1"}
    first = start("worker", **quick)
    wait_until(lambda: world.signer.calls("signSubscription"))
    first.kill()
    start("worker", **quick)

    wait_until(lambda: attempt_statuses(world) == ["voided", "sent"])
    assert world.signer.answer(world.signer.calls("signSubscription")[0])[0] == 409
    assert len(world.signer.sent) == 1
    world.signer.intercept = None
    world.signer.answer = lambda request: stubs.DROP
    go_on.set()


def test_run_once_applies_callbacks_and_bills(world, start):
    subscription = world.link()
    world.callback(world.gateway.approve(key_of(subscription)))
    assert start("run-once").wait(60) == 0
    assert world.signer.sent == [key_of(subscription)]


def test_app_factory_works_under_another_server(world, start, tmp_path):
    port = free_port()
    start(
        f"--listen=127.0.0.1:{port}",
        "--call",
        "merchant.app:create_app",
        program=[BIN / "waitress-serve"],
    )
    wait_until(lambda: listening(port))
    assert requests.get(f"http://127.0.0.1:{port}/healthz").json() == {"status": "ok"}
    requests.post(f"http://127.0.0.1:{port}/callbacks/payprotocol")
    assert (
        "refused a callback"
        in json.loads((tmp_path / "log").read_text().splitlines()[-1])["message"]
    )


@pytest.mark.parametrize(
    ("env", "message"),
    [
        ({"PAY_ENV": ""}, "PAY_ENV is not set"),
        ({"MERCHANT_API_TOKEN": "too-short"}, "MERCHANT_API_TOKEN"),
        (
            {"PAY_ENV": "production", "MERCHANT_TEST_CLOCK": "clock"},
            "MERCHANT_TEST_CLOCK is refused",
        ),
        ({"MERCHANT_DATABASE_URL": "sqlite:///no/such/folder.db"}, "MERCHANT_DATABASE_URL"),
    ],
)
def test_bad_setting_is_one_line_that_names_it(start, tmp_path, env, message):
    assert start("run-once", **env).wait(60) == 1
    (line,) = (tmp_path / "log").read_text().splitlines()
    assert message in line
    assert "too-short" not in line


@pytest.mark.parametrize("backend", ["postgres"])
def test_failure_callback_does_not_wait_for_a_batch_that_another_worker_has_locked(world):
    key = key_of(world.approved())
    world.run("bill")
    failures = world.land({key: "insufficient balance"})
    with ThreadPoolExecutor() as pool, world.context.database.write() as tx:
        tx.find(Batch, lock=True)
        pool.submit(world.deliver, *failures).result(30)
    assert world.history("payment_intents")[0]["attempts"][0]["reason"] == "insufficient balance"
