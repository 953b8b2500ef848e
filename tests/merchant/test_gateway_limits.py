"""The gateway cannot hold the merchant, fill its memory or make it repeat its credentials."""

import json
from itertools import count
from types import SimpleNamespace

import pytest

from merchant.gateway import hosts, paging, transport
from merchant.gateway.errors import GatewayUnavailable, WireError
from merchant.settings import Settings
from paycycle.config import ConfigError, validate
from tests.merchant.stubs import API_KEY, API_SECRET
from tests.merchant.world import key_of


def endless(world, ids):
    world.gateway.intercept = lambda *_: (200, {"code": 200, "data": [{"id": next(ids)}]})
    return world.context.gateway.raw_pages("subscriptions", {})


def test_list_that_never_ends_is_given_up(world, monkeypatch):
    world.context.profile.set("paging.max_pages", 5)
    with pytest.raises(WireError, match=r"goes on after 5 pages.*paging\.max_pages"):
        list(endless(world, count()))
    with pytest.raises(WireError, match="the same page twice"):
        list(endless(world, iter([1, 2, 1, 2])))
    monkeypatch.setattr(paging, "LONGEST_LIST_SECONDS", 0)
    with pytest.raises(GatewayUnavailable, match="the list took over"):
        list(endless(world, count()))


def test_huge_reply_is_refused(world):
    world.gateway.intercept = lambda *_: (200, b" " * (transport.MAX_REPLY_BYTES + 1))
    with pytest.raises(GatewayUnavailable, match="over 8 MiB"):
        world.context.gateway.call("chains", {})


def test_retry_after_holds_every_call_until_it_has_passed(world, monkeypatch):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(transport, "time", SimpleNamespace(monotonic=lambda: clock.now))
    gateway = world.context.gateway
    world.gateway.intercept = lambda *_: (429, {"code": 429}, {"Retry-After": "120"})
    with pytest.raises(GatewayUnavailable, match="HTTP 429"):
        gateway.chains()
    world.gateway.intercept, clock.now = None, 100
    for client in (gateway, gateway.in_haste()):
        with pytest.raises(GatewayUnavailable, match="asked us to wait"):
            client.unsubscribe_link(5, "https://shop.example")
    assert len(world.gateway.requests) == 1
    clock.now = 121
    assert 139 in gateway.chains()


def test_short_retry_after_is_waited_out(world):
    replies = [(503, b"", {"Retry-After": "0.3"})]
    world.gateway.intercept = lambda *_: replies and replies.pop()
    assert 139 in world.context.gateway.chains()
    assert len(world.gateway.requests) == 2


@pytest.mark.parametrize(
    "reply",
    [
        (401, {"code": 401, "msg": f"unknown key {API_KEY}", "description": {"s": API_SECRET}}),
        (200, {"code": API_KEY}),
        (200, {"code": 200, "data": {"subscriptionId": API_KEY, API_SECRET: 1, "count": API_KEY}}),
    ],
)
def test_credentials_that_the_gateway_quotes_reach_no_reply_alert_or_event(world, reply):
    subscription = world.approved()
    world.deliver(world.gateway.charge(key_of(subscription)) | {"status": API_KEY})
    world.gateway.intercept = lambda *_: reply
    refused = world.request("POST", f"/subscriptions/{subscription['id']}/payment_link", {})
    problems = world.run()
    said = json.dumps([refused.text, problems, world.history("events"), repr(world.alerts())])
    assert (refused.status_code, "[redacted]" in refused.text) == (502, True)
    assert API_KEY not in said
    assert API_SECRET not in said


@pytest.mark.parametrize(
    ("api", "page", "production"),
    [
        ("api.utcpay.com", "payment.utcpay.com", True),
        ("API.UtcPay.com.:443", "payment.utcpay.com", True),
        ("api-sandbox.utcpay.com", "payment-sandbox.utcpay.com", False),
        ("api.payprotocol.network", "payment.payprotocol.network", True),
        ("api.utcpay.com.example", "payment-sandbox.payprotocol.network", False),
    ],
)
def test_page_host_and_the_guard_follow_the_api_host(world, tmp_path, api, page, production):
    env = world.env | {"PAY_API_URL": f"https://{api}/api/mer", "PAY_PAGE_URL": None}
    settings = validate(Settings, env)
    assert (settings.page_url, settings.reaches_production) == (f"https://{page}", production)
    assert not hosts.is_local(settings.api_url)
    if production:
        (tmp_path / "clock").write_text("0")
        with pytest.raises(ConfigError, match="refused when PAY_API_URL is production"):
            validate(Settings, env | {"MERCHANT_TEST_CLOCK": tmp_path / "clock"})
