"""The guide's nginx sample, run by nginx in front of the merchant."""

import json
import re
import time
from contextlib import ExitStack

import pytest
import requests
from flask import request

from paycycle.serving import Server
from sandbox.processes import Child, free_port, listening
from tests.merchant import stubs
from tests.merchant.world import API_TOKEN, key_of
from tests.peers import self_signed
from tests.tools import ROOT, require, wait_until

# All that nginx would otherwise keep under /var. The logs are as Debian sets them, or fuller.
MAIN = """
daemon off; master_process off; pid nginx.pid;
error_log {folder}/error.log info;
events {{}}
http {{
    access_log {folder}/access.log;
    client_body_temp_path body; proxy_temp_path proxy;
    fastcgi_temp_path fastcgi; scgi_temp_path scgi; uwsgi_temp_path uwsgi;
    {sample}
}}
"""


class Proxy:
    def __init__(self, folder, upstream_port):
        pages = "".join(page.read_text() for page in ROOT.glob("docs/*.md"))
        (sample,) = re.findall(r"```nginx\n(.*?)```", pages, re.S)
        self._folder, self.port = folder, free_port()
        self._authority = self_signed(folder)[1]
        for theirs, ours in {
            "listen 443": f"listen 127.0.0.1:{self.port}",
            "127.0.0.1:8000": f"127.0.0.1:{upstream_port}",
            "/etc/ssl/billing/fullchain.pem": f"{folder}/localhost.crt",
            "/etc/ssl/billing/privkey.pem": f"{folder}/localhost.key",
            "/var/log/nginx": str(folder),
        }.items():
            assert theirs in sample
            sample = sample.replace(theirs, ours)
        (folder / "nginx.conf").write_text(MAIN.format(folder=folder, sample=sample))
        command = [require("nginx"), "-p", folder, "-c", "nginx.conf", "-e", "start.log"]
        self.process = Child(command, folder / "output.log")

    def request(self, method, path, scheme="https", **options):
        url = f"{scheme}://localhost:{self.port}{path}"
        return requests.request(method, url, verify=self._authority, timeout=60, **options)

    def logs(self):
        self.process.stop()  # a line is written after its reply
        return "".join(path.read_text() for path in self._folder.glob("*.log"))


@pytest.fixture
def serving(world):
    with ExitStack() as exits:
        exits.server = exits.enter_context(Server(world.app))
        yield exits


@pytest.fixture
def proxy(serving, tmp_path):
    proxy = Proxy(tmp_path, serving.server.port)
    try:
        wait_until(lambda: listening(proxy.port) or not proxy.process.running)
        assert proxy.process.running, proxy.logs()
        yield proxy
    finally:
        proxy.process.kill()


def test_callbacks_pass_with_their_signature_and_the_private_routes_do_not(world, proxy):
    body = json.dumps(world.gateway.approve(key_of(world.link())), indent=1).encode()
    now, path = str(int(time.time())), "/callbacks/payprotocol"
    signature = stubs.signature(stubs.API_SECRET, now, "POST", path, body)
    headers = {"X-PAY-TIMESTAMP": now, "X-PAY-SIGN": signature}
    assert proxy.request("POST", path, data=body, headers=headers).text == "success"

    token = {"Authorization": f"Bearer {API_TOKEN}"}
    for private in ("/v1/plans", "/admin", "/metrics", "/healthz/billing"):
        assert proxy.request("GET", private, headers=token).status_code == 403
    assert f"POST {path}" in proxy.logs()


def test_the_checkout_is_public_and_learns_the_visitor_s_address(world, proxy):
    seen = []
    world.app.before_request(lambda: seen.append(request.headers.get("X-Forwarded-For")))
    product = world.post("/products", name="Notes", for_sale=True)
    page = proxy.request("GET", f"/buy/{product['id']}", headers={"X-Forwarded-For": "192.0.2.7"})
    assert (page.status_code, seen[-1]) == (200, "192.0.2.7, 127.0.0.1")


def test_a_customer_s_link_reaches_no_log_whether_or_not_the_merchant_runs(world, proxy, serving):
    customer = world.active()["customer_id"]
    link = world.post(f"/customers/{customer}/portal_link")["url"].removeprefix("http://localhost")
    token = link.rpartition("/")[2]
    assert proxy.request("GET", link).status_code == 200
    assert proxy.request("GET", link, scheme="http").status_code == 400
    assert proxy.request("GET", link, headers={"Cookie": "x" * 20_000}).status_code == 400
    assert proxy.request("POST", link, data=bytes(100_000)).status_code >= 400

    serving.close()
    for page in ("portal", "subscribed", "unsubscribed", "portal/pay", "Portal"):
        assert proxy.request("GET", f"/{page}/{token}").status_code == 502
    assert proxy.request("POST", "/callbacks/payprotocol").status_code == 502

    logs = proxy.logs()
    assert ("Connection refused" in logs, token in logs) == (True, False)
