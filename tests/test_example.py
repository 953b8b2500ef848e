"""The integration guide's example backend, against the sandbox."""

import json
import os
import re
import subprocess
from contextlib import closing

import requests

from sandbox.processes import free_port, listening
from sandbox.shop import Shop
from sandbox.stack import Stack
from tests.merchant.world import World
from tests.tools import BIN, ROOT, wait_until

EXAMPLE = ROOT / "examples/backend.py"
GUIDE = (ROOT / "docs/integration.md").read_text()


def test_guide_shows_the_example_as_it_is():
    assert EXAMPLE.read_text() in GUIDE


def test_guide_shows_replies_and_a_webhook_with_the_real_fields(tmp_path):
    link, event, access = map(json.loads, re.findall(r"^{.*?}(?=\n```)", GUIDE, re.M | re.S))
    with closing(World(f"sqlite:///{tmp_path}/merchant.db")) as world:
        paid = world.active()
        [real] = world.get("/events", type="payment.received")["data"]
        entitlements = world.get(f"/customers/{paid['customer_id']}/entitlements")
    assert link.keys() <= paid.keys()
    assert (event.keys(), event["data"].keys()) == (real.keys(), real["data"].keys())
    assert access.keys() == entitlements.keys()


def test_example_sells_a_plan_hears_of_the_payment_and_gates_a_page(tmp_path):
    port, log, cookies = free_port(), tmp_path / "backend.log", {"user": "user-1"}
    url = f"http://127.0.0.1:{port}"
    with Stack() as stack, log.open("w") as output:
        shop = Shop(stack)
        shop.create_plan("evm", "29.99", id="pro")
        env = os.environ | {
            "PAYCYCLE_URL": f"{stack.merchant.url}/v1",
            "PAYCYCLE_TOKEN": stack.api_token,
            "WEBHOOK_SECRET": shop.post("/webhook_endpoints", url=f"{url}/webhook")["secret"],
        }
        command = [BIN / "waitress-serve", f"--listen=127.0.0.1:{port}", "backend:app"]
        backend = subprocess.Popen(command, cwd=EXAMPLE.parent, env=env, stdout=output)
        try:
            wait_until(lambda: listening(port))
            sent = requests.post(f"{url}/subscribe", cookies=cookies, allow_redirects=False)
            assert requests.get(f"{url}/reports", cookies=cookies).status_code == 402
            sent = requests.post(f"{url}/subscribe", cookies=cookies, allow_redirects=False)

            shop.confirm(sent.headers["Location"], "wallet-1")
            wait_until(log.read_text)

            assert log.read_text() == "received 29.99 USDT\n"
            assert requests.get(f"{url}/reports", cookies=cookies).text == "Your reports."
            assert "Your subscriptions" in requests.post(f"{url}/subscribe", cookies=cookies).text
            assert len(shop.get("/subscriptions")["data"]) == 1
            assert requests.get(f"{url}/reports", cookies={"user": "user-2"}).status_code == 402
            assert requests.post(f"{url}/webhook", json={"id": "evt_1"}).status_code == 401
        finally:
            backend.kill()
            backend.wait()
