import json
import time
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import requests
from flask import Flask, request

from paycycle import xpay
from paycycle.clock import FileClock
from paycycle.serving import Server
from sandbox.chains import Billing, Wallet, evm_chain, tron_chain
from sandbox.gateway import payers
from sandbox.gateway.app import create_app
from sandbox.gateway.callbacks import SCHEDULE, Callback, Courier
from sandbox.gateway.core import LINK_SECONDS, Gateway
from sandbox.gateway.dialects import DIALECTS
from sandbox.gateway.records import Network
from sandbox.gateway.signing import Credentials
from sandbox.units import DAY
from sandbox.vendor_signer import VendorSigner
from tests.tools import VECTORS, require, wait_until

CREDENTIALS = Credentials("key", "secret")
BILLER = Wallet("biller")
PRICE = 9_990_000


@pytest.fixture
def inbox():
    """A merchant that only verifies callbacks and keeps them."""
    inbox = SimpleNamespace(bodies=[], answer="success")
    app = Flask(__name__)

    @app.post("/notify")
    def notify():
        xpay.verify("secret", request.headers, "POST", "/notify", request.data, tolerance=60)
        inbox.bodies.append(request.json)
        return inbox.answer

    with Server(app) as server:
        inbox.url = server.url + "/notify"
        yield inbox


class Bench:
    """A gateway on one chain, with no watcher: it reads the chain when a test says so."""

    def __init__(self, exits, clock, chain, inbox):
        self.inbox, self.chain = inbox, exits.enter_context(chain)
        self.billing = Billing.deploy(self.chain)
        self.billing.add_biller(BILLER)
        self.network = Network(136, "Test chain", self.billing)
        self.courier = exits.enter_context(Courier(CREDENTIALS, clock))
        self.gateway = Gateway(
            [self.network], DIALECTS["default"], CREDENTIALS, self.courier, clock
        )
        self.plan = self.gateway.create_plan(136, "<b>Pro</b>", PRICE, 30 * DAY)
        self.url = exits.enter_context(Server(create_app(self.gateway))).url

    def call(self, path, **fields):
        method, body = ("POST", json.dumps(fields).encode()) if fields else ("GET", b"")
        headers = xpay.signed_headers("secret", method, "/api/mer" + path, body)
        headers |= {"X-PAY-KEY": "key", "Content-Type": "application/json"}
        url = f"{self.url}/api/mer{path}"
        return requests.request(method, url, data=body, headers=headers).json()

    def link(self, **changes):
        fields = {"planId": 1, "chainId": 136, "userId": "订阅", "notifyUrl": self.inbox.url}
        return self.call("/subscribe/payment/create", **fields | changes)

    def post(self, path, **form):
        return requests.post(self.url + path, data=form, allow_redirects=False)

    def approved(self):
        link = self.link()["data"]
        self.post(link["paymentUrl"], wallet="payer")
        self.heard()
        return self.gateway.subscriptions[link["subscriptionId"]]

    def heard(self):
        """The callbacks since the last look, once the gateway has read up to the head."""
        head = self.chain.height()
        wait_until(lambda: self.gateway.read_chain(self.network) or self.network.height >= head)
        wait_until(lambda: self.courier.idle)
        bodies, self.inbox.bodies = self.inbox.bodies, []
        return bodies


@pytest.fixture
def bench(request, tmp_path, inbox):
    clock = FileClock(tmp_path / "clock")
    on_anvil = getattr(request, "param", "") == "anvil" and require("anvil")
    chain = evm_chain(clock, "anvil") if on_anvil else tron_chain(clock, block_seconds=0.01)
    with ExitStack() as exits:
        yield Bench(exits, clock, chain, inbox)


def test_signatures_match_the_vendors_plugin():
    for case in json.loads((VECTORS / "x-pay-sign.json").read_text())["cases"]:
        signed = case["timestamp"], case["method"], case["path"], case["body"].encode()
        assert Credentials("", case["secret"]).signature(*signed) == case["signature"]


def test_only_a_fresh_signature_over_the_exact_target_is_accepted(bench):
    target = "/api/mer/subscribe/list?userId=a%20b%2Bc"

    def status(key="key", secret="secret", signed=target, age=0):
        timestamp = str(int(time.time()) - age)
        signature = xpay.sign(secret, timestamp, "GET", signed, b"")
        headers = {"X-PAY-KEY": key, "X-PAY-TIMESTAMP": timestamp, "X-PAY-SIGN": signature}
        return requests.get(bench.url + target, headers=headers).status_code

    bench.gateway.advance(31 * DAY)  # signatures keep real time
    assert status() == 200
    assert status(key="other") == status(secret="other") == status(age=90) == status(age=-90) == 401
    assert status(signed=target.partition("?")[0]) == 401


def test_a_subscription_from_link_to_revocation(bench):
    link = bench.link(redirectionUrl="http://127.0.0.1/back")["data"]
    page = requests.get(bench.url + link["paymentUrl"]).text
    assert "Local sandbox" in page
    assert "&lt;b&gt;Pro" in page
    bench.post(link["paymentUrl"], wallet="payer", step="sign")
    assert [each["subscriptionType"] for each in bench.heard()] == ["SubscriptionRegister"]
    assert bench.post(link["paymentUrl"], wallet="payer").headers["Location"].endswith("/back")
    assert [each["subscriptionType"] for each in bench.heard()] == ["SubscriptionApprove"]
    [due] = bench.call("/subscribe/chargeable/list")["data"]["list"]
    assert due["isChargeableCurrentCycle"] == 0

    pair = due["subscriptionId"], bytes.fromhex(due["userHash"][2:])
    paid = bench.billing.charge(BILLER, [pair])
    [charge] = bench.heard()
    assert (charge["status"], charge["amount"], charge["transferHash"]) == (0, str(PRICE), paid)
    assert charge["nextPayTime"] == due["nextPayTime"] + 30 * DAY
    assert bench.call("/subscribe/chargeable/list")["data"]["count"] == 0
    bench.gateway.advance(29 * DAY)
    [soon] = bench.call("/subscribe/chargeable/list")["data"]["list"]
    assert soon["isChargeableCurrentCycle"] == 1

    bench.post("/sandbox/clock", by="2d")
    bench.post("/sandbox/wallets", chain_id=136, wallet="payer", balance="0")
    failed = bench.billing.charge(BILLER, [pair])
    [failure] = bench.heard()
    assert (failure["status"], failure["transferHash"]) == (2, failed)
    assert failure["failReason"] == "insufficient balance"

    cancel = bench.call(
        "/subscribe/cancel/create", subscriptionId=pair[0], notifyUrl=bench.inbox.url
    )
    bench.post(cancel["data"]["paymentUrl"])
    assert [each["subscriptionType"] for each in bench.heard()] == ["SubscriptionCancel"]
    [row] = bench.call(f"/subscribe/list?subscriptionId={pair[0]}")["data"]["list"]
    assert (row["subscriptionStatus"], row["transferHash"]) == (3, paid)
    assert bench.billing.allowance(Wallet("payer").address) == 0
    assert bench.post(cancel["data"]["paymentUrl"]).status_code == 409


@pytest.mark.parametrize("bench", ["anvil"], indirect=True)
def test_a_charge_that_is_reorganised_away_is_never_reported(bench):
    subscription = bench.approved()
    bench.chain.confirmations = 3
    bench.billing.charge(BILLER, [subscription.pair])
    bench.chain.rpc("evm_mine")
    bench.gateway.read_chain(bench.network)
    bench.chain.rpc("anvil_reorg", 2, [])
    bench.chain.confirmations = 1
    assert (bench.heard(), subscription.last_charge) == ([], None)


def test_a_tron_charge_is_reported_only_once_it_is_solid(bench):
    subscription = bench.approved()
    bench.chain.node.hold()
    tx_hash = bench.billing.charge(BILLER, [subscription.pair])
    bench.gateway.read_chain(bench.network)
    assert subscription.last_charge is None
    bench.chain.node.produce(3)
    bench.gateway.read_chain(bench.network)
    assert subscription.last_charge == tx_hash


def test_a_link_expires_in_business_time(bench):
    path = bench.link()["data"]["paymentUrl"]
    bench.gateway.advance(LINK_SECONDS)
    assert bench.post(path, wallet="payer").status_code == 410


def test_bad_requests_name_their_cause(bench):
    assert "planId 9 does not exist" in bench.link(planId=9)["msg"]
    assert "another chain" in bench.link(chainId=139)["msg"]
    assert "userId" in bench.link(userId=[])["msg"]
    assert "redirectionUrl" in bench.link(redirectionUrl="javascript:alert(1)")["msg"]
    assert "page" in bench.call("/subscribe/list?page=0")["msg"]
    assert "duration" in bench.post("/sandbox/clock", by="-1d").json()["msg"]
    assert "amount" in bench.post("/sandbox/plans", chain_id=136, price="1e3").json()["msg"]
    foreign = {"Origin": "http://127.0.0.1:1"}
    reply = requests.post(bench.url + "/sandbox/clock", data={"by": "1d"}, headers=foreign)
    assert reply.status_code == 403
    assert (bench.gateway.subscriptions, bench.gateway.clock.offset()) == ({}, 0)


def test_the_controls_create_a_plan_and_show_it(bench):
    reply = bench.post("/sandbox/plans", chain_id=136, name="Once", price="0.5", interval="")
    assert reply.json() == {"plan_id": 2}
    bench.approved()
    assert "0.50 USDT once" in requests.get(bench.url).text


@pytest.mark.parametrize("bench", ["anvil"], indirect=True)
def test_many_subscriptions_are_approved_in_bulk_and_paged(bench):
    bench.courier.hook = lambda callback: []
    links = [bench.gateway.subscribe_link(bench.plan, str(n), bench.inbox.url) for n in range(1001)]
    payers.approve_many(bench.gateway, [link.subscription for link in links], PRICE)
    assert bench.heard() == []
    bench.gateway.advance(60)
    pages = [bench.call(f"/subscribe/chargeable/list?page={n}&size=999")["data"] for n in (1, 2, 3)]
    assert [len(page["list"]) for page in pages] == [500, 500, 1]
    assert len({row["subscriptionId"] for page in pages for row in page["list"]}) == 1001


def test_a_refused_callback_is_tried_six_times_on_the_vendors_schedule(inbox):
    clock = SimpleNamespace(time=0, now=lambda: clock.time)
    inbox.answer = "ok"
    with Courier(CREDENTIALS, clock) as courier:
        courier.send(Callback(inbox.url, {}))
        for tries, clock.time in enumerate(SCHEDULE, 1):
            wait_until(lambda tries=tries: courier.counts["refused"] >= tries)
            assert len(inbox.bodies) == tries
        assert (len(inbox.bodies), courier.counts["abandoned"], courier.idle) == (6, 1, True)


def test_the_hook_drops_repeats_and_delays_what_was_held(inbox, tmp_path):
    delays = {"dropped": [], "late": [1], "twice": [0, 0]}
    with Courier(CREDENTIALS, FileClock(tmp_path / "clock")) as courier:
        courier.hook = lambda callback: delays[callback.body["name"]]
        courier.hold()
        for name in delays:
            courier.send(Callback(inbox.url, {"name": name}))
        assert courier.idle
        courier.release()
        wait_until(lambda: courier.idle)
    assert [body["name"] for body in inbox.bodies] == ["twice", "twice", "late"]


def test_the_vendors_signer_reports_success_whatever_happened(bench):
    subscription = bench.approved()
    signer = VendorSigner([bench.network], DIALECTS["default"], BILLER)
    pairs = {"subscriptionIds": [subscription.id], "userHashs": [subscription.user_hash.hex()]}

    def bill():
        route = "/PayTool/TVM/signSubscription"
        reply = signer.app.test_client().post(route, json={"chainId": 136, **pairs}).json
        return reply["code"], reply["data"], bench.billing.balance(bench.billing.treasury)

    bench.billing.set_paused(True)
    assert bill() == ("1", None, 0)
    bench.billing.set_paused(False)
    signer.hides_hash = True
    assert bill() == ("1", None, PRICE)
