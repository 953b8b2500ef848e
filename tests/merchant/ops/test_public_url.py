"""`doctor` proves that a callback would arrive, or names what is in its way."""

import json
import socket
from contextlib import closing

import pytest
import requests

from merchant.gateway.profile import Profile
from merchant.ops.doctor import local, public_url
from merchant.settings import Settings
from merchant.storage import tables
from paycycle.serving import Server
from tests.merchant import stubs


@pytest.fixture
def proxy(world):
    """Forwards to the merchant, after `proxy.change` has had its way with the request."""
    with Server(lambda *call: world.app(*call)) as merchant:

        def forward(request):
            sent = {"path": "/callbacks/payprotocol", "data": request.body}
            sent |= {"headers": {k: v for k, v in request.headers.items() if "PAY" in k.upper()}}
            sent |= stub.change(sent)
            with requests.Session() as session:
                session.trust_env = False
                reply = session.post(merchant.url + sent.pop("path"), **sent)
            return reply.status_code, reply.content

        stub = stubs.Stub(forward)
        stub.change = lambda sent: {}
        world.restart(MERCHANT_PUBLIC_URL=f"{stub.url}/billing")
        yield stub
        stub.stop()


def finding(world, **env):
    (found,) = public_url.check(Settings.model_validate(world.env | env), Profile.load())
    return found


def test_probe_arrives_through_a_proxy_that_strips_the_path_and_is_not_stored(world, proxy):
    assert finding(world).status == "ok"
    with world.context.database.read() as tx:
        assert (tx.count(tables.callbacks), world.alerts()) == (0, {})


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda sent: {"headers": {}}, "the proxy drops the X-PAY- headers"),
        (
            lambda sent: {"data": json.dumps(json.loads(sent["data"]))},
            "the proxy rewrites the body",
        ),
        (lambda sent: {"path": "/payprotocol"}, "the proxy changes the path"),
    ],
)
def test_proxy_that_changes_the_request(world, proxy, change, said):
    proxy.change = change
    _, status, detail, remedy = finding(world)
    assert (status, said in f"{detail} {remedy}") == ("failed", True)


@pytest.mark.parametrize(
    ("reply", "said"),
    [
        ((502, b"Bad Gateway"), "the proxy answers HTTP 502"),
        ((403, b"Checking your browser"), "the proxy turns it away"),
        (
            (302, b"", {"Location": "https://login.example/?t=1"}),
            "redirects to https://login.example/",
        ),
        ((200, b"success"), "something other than this installation"),
    ],
)
def test_proxy_that_answers_by_itself(world, proxy, reply, said):
    proxy.intercept = lambda *_: reply
    found = finding(world)
    assert (found.status, said in found.detail, len(proxy.requests)) == ("failed", True, 1)


@pytest.mark.parametrize("name", ["MERCHANT_SECRET_KEY", "MER_API_SECRET"])
def test_another_installation_is_not_taken_for_this_one(world, proxy, name):
    assert "another installation" in finding(world, **{name: "x" * 32}).remedy


def test_dns_and_tls_are_named(world, proxy, monkeypatch):
    not_tls = finding(world, MERCHANT_PUBLIC_URL=proxy.url.replace("http:", "https:"))
    assert (not_tls.status, "TLS failed" in not_tls.detail) == ("failed", True)

    def unknown(*_, **__):
        raise socket.gaierror(socket.EAI_NONAME, "unknown")

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    monkeypatch.setenv("no_proxy", "*")
    unnamed = finding(world, MERCHANT_PUBLIC_URL="https://billing.invalid")
    assert (unnamed.status, unnamed.detail) == ("failed", "DNS has no address for billing.invalid")


def test_local_merchant_that_is_not_started_is_a_warning(world):
    with closing(socket.socket()) as deaf:
        deaf.bind(("127.0.0.1", 0))
        found = finding(world, MERCHANT_PUBLIC_URL=f"http://127.0.0.1:{deaf.getsockname()[1]}")
    assert (found.status, "paycycle-merchant serve" in found.remedy) == ("warning", True)


@pytest.mark.parametrize(
    ("api", "warned"),
    [
        (None, ["MERCHANT_PUBLIC_URL is not HTTPS"]),
        (
            "http://gateway.example",
            ["MERCHANT_PUBLIC_URL is not HTTPS", "PAY_API_URL is not HTTPS"],
        ),
        ("http://127.0.0.1:1/api/mer", []),
    ],
)
def test_plain_http_is_warned_of_wherever_the_gateway_is_not_local(world, api, warned):
    setup = local.Setup(Settings.model_validate(world.env | {"PAY_API_URL": api}), {})
    assert [each.detail for each in local.check_settings(setup) if each.remedy] == warned
