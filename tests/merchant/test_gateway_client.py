"""The client against replies as gateways and proxies really send them."""

import threading

import pytest

from merchant.gateway import wire
from merchant.gateway.errors import (
    GatewayBlocked,
    GatewayRefused,
    GatewayUnauthorized,
    GatewayUnavailable,
    WireError,
)
from merchant.gateway.profile import Profile
from paycycle.config import ConfigError
from tests.merchant.stubs import DROP

HASH = "ab" * 32
ROW = {
    "subscriptionId": 5,
    "planId": 7,
    "chainId": 139,
    "userId": "cus_1",
    "userHash": f"0x{HASH}",
    "fromAddress": "0x1",
    "subscriptionStatus": 0,
    "nextPayTime": 1713540166,
    "transferHash": f"0x{HASH}",
}


def profile_with(tmp_path, text):
    (tmp_path / "profile.toml").write_text(text)
    return Profile.load(tmp_path / "profile.toml")


def all_rows(world):
    return [row for page in world.context.gateway.subscriptions() for row in page.rows]


def reply_with(world, *replies):
    queue = list(replies)
    world.gateway.intercept = lambda *_: queue.pop(0) if queue else None


@pytest.mark.parametrize(
    "variant",
    [
        {"planId": "7", "chainId": " 139", "subscriptionStatus": "0"},
        {"nextPayTime": 1713540166123},
        {"nextPayTime": "1713540166"},
        {"nextPayTime": "2024-04-19 15:22:46"},
        {"nextPayTime": "2024-04-19T23:22:46.5+08:00"},
        {"userHash": HASH.upper(), "transferHash": f"0X{HASH}"},
        {"somethingNew": {"a": [1]}},
    ],
)
def test_other_spellings_of_a_row_read_the_same(variant):
    assert wire.read_row(Profile.load(), ROW | variant) == wire.read_row(Profile.load(), ROW)


@pytest.mark.parametrize("zone", ["Asia/Shanghai", "+08:00"])
def test_time_without_a_zone_is_read_in_the_profile_s(tmp_path, zone):
    profile = profile_with(tmp_path, f'[format]\ntime_zone = "{zone}"')
    row = wire.read_row(profile, ROW | {"nextPayTime": "2024-04-19 23:22:46"})
    assert row.next_pay_time == ROW["nextPayTime"]


@pytest.mark.parametrize("name", ROW)
def test_missing_field_is_named_with_what_came_and_its_profile_key(name):
    row = {key: value for key, value in ROW.items() if key != name} | {"other": 1}
    with pytest.raises(WireError, match=rf"^{name} is missing; received .*other; see row\.\w+ in"):
        wire.read_row(Profile.load(), row)


def test_gateway_that_omits_nulls_needs_one_line(tmp_path):
    row = {key: value for key, value in ROW.items() if key != "transferHash"}
    assert wire.read_row(profile_with(tmp_path, "[format]\nomits_nulls = true"), row).charge is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[row]\ntxhash = "x"', "row.txhash is not a profile key; did you mean row.tx_hash?"),
        ('page = "x"', "page must stand under a [table] heading"),
        ('[paging]\npage_size = "many"', "paging.page_size must be a whole number"),
        ("[chargeable]\nyes = [1]", "1 is in both chargeable.yes and .no"),
        ('[format]\ntime_zone = "Mars"', "'Mars' is not a known time zone"),
        ('[failure]\nbalance = [".*"]', "matches every reason"),
        ('[row]\nstatus = ""', "row.status cannot be empty"),
        ('[routes]\nchains = "/conf"', "routes.chains must look like"),
    ],
)
def test_mistake_in_an_override_is_named(tmp_path, text, message):
    with pytest.raises(ConfigError) as error:
        profile_with(tmp_path, text)
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("/pay?id=1#top", "/pay?id=1#top"),
        ("pay?id=a%20b", "/pay?id=a%20b"),
        ("#/pay?id=1", "/#/pay?id=1"),
        ("https://other.example/pay?id=1", "/pay?id=1"),
        ("//other.example/pay", "/pay"),
        ("@other.example/pay", "/@other.example/pay"),
        (".other.example/pay", "/.other.example/pay"),
        ("\\\\other.example", "/other.example"),
        ("javascript:alert(1)", "/alert(1)"),
        ('/a b"<\r\n', "/a%20b%22%3C"),
    ],
)
def test_link_is_always_on_the_page_origin(given, expected):
    assert wire.on_origin("https://pay.example", given) == "https://pay.example" + expected


def test_smaller_pages_than_we_asked_for_are_all_read(world):
    ids = [world.gateway.add_row(7, 139, "user") for _ in range(5)]
    world.gateway.page_size = 2
    assert [row.subscription_id for row in all_rows(world)] == ids


@pytest.mark.parametrize("data", [None, {"count": 0, "list": None}, {"count": "0", "list": []}])
def test_null_list_is_empty(world, data):
    reply_with(world, (200, {"code": "200", "data": data}))
    assert all_rows(world) == []


@pytest.mark.parametrize(
    ("reply", "key"),
    [
        ({"data": {"count": 1, "records": [ROW]}}, "paging.rows"),
        ({"data": {"total": 1, "records": [ROW]}}, "paging.rows"),
        ({"data": {"count": 1}}, "paging.rows"),
        ({"data": {"count": 1, "list": []}}, "paging.first_page"),
        ({"result": {"count": 1, "list": [ROW]}}, "envelope.data"),
    ],
)
def test_list_with_rows_never_passes_for_empty(world, reply, key):
    world.context.gateway.profile.set("format.omits_nulls", True)
    reply_with(world, (200, {"code": 200} | reply), (200, {"code": 200, "data": {"count": 0}}))
    with pytest.raises(WireError) as error:
        all_rows(world)
    assert (error.value.key, all_rows(world)) == (key, [])


def test_bare_array_is_a_page_or_the_whole_list(world):
    pages = [[ROW], [ROW | {"subscriptionId": 6}], []]
    reply_with(world, *((200, {"code": 200, "data": page}) for page in pages))
    assert [row.subscription_id for row in all_rows(world)] == [5, 6]

    world.context.gateway.profile.set("paging.page", "")
    world.gateway.intercept = lambda *_: (200, {"code": 200, "data": [ROW]})
    assert (len(all_rows(world)), world.gateway.requests[-1].values) == (1, {"size": "500"})
    reply_with(world, (200, {"code": 200, "data": {"count": 2, "list": [ROW]}}))
    with pytest.raises(WireError, match="only 1 of 2 rows"):
        all_rows(world)


def test_empty_name_means_that_a_field_is_not_sent(tmp_path):
    profile = profile_with(tmp_path, '[row]\nchain_id = ""\nwallet = ""')
    sent = {name: value for name, value in ROW.items() if name not in ("chainId", "fromAddress")}
    row = wire.read_row(profile, sent)
    assert (row.chain_id, row.wallet, row.charge.tx_hash) == (None, None, HASH)


def test_error_keeps_the_description_and_a_proxy_s_page_is_told_apart(world):
    refusal = {"code": 10003, "msg": "fail", "description": "IP is not allowed"}
    reply_with(world, (200, refusal), (403, b"<html>Blocked</html>"))
    with pytest.raises(GatewayRefused, match="code 10003: fail: IP is not allowed"):
        world.context.gateway.chains()
    with pytest.raises(GatewayBlocked, match="proxy"):
        world.context.gateway.chains()


def test_gateway_that_ignores_the_page_parameter_is_noticed(world):
    world.gateway.intercept = lambda *_: (200, {"code": 200, "data": {"count": 9, "list": [ROW]}})
    with pytest.raises(WireError, match=r"paging\.page"):
        all_rows(world)


@pytest.mark.parametrize(
    "failure", [DROP, (502, b"<html>"), (200, b"<html>"), (429, {"code": 429})]
)
def test_reads_are_retried_and_writes_are_not(world, failure):
    reply_with(world, failure, failure)
    assert world.context.gateway.chains() == {139: "Ethereum", 136: "TRON"}

    world.gateway.requests.clear()
    reply_with(world, failure)
    with pytest.raises(GatewayUnavailable):
        world.context.gateway.unsubscribe_link(5, "https://shop.example")
    assert len(world.gateway.requests) == 1


@pytest.mark.parametrize(
    ("status", "code", "kind"), [(200, 4001, GatewayRefused), (401, 401, GatewayUnauthorized)]
)
def test_refusal_carries_the_gateway_s_code_and_msg_and_is_not_retried(world, status, code, kind):
    reply_with(world, (status, {"code": code, "msg": "no"}))
    with pytest.raises(kind) as error:
        world.context.gateway.chains()
    assert (error.value.code, error.value.msg) == (code, "no")


def test_gateway_that_never_answers_times_out(world):
    over = threading.Event()
    world.gateway.intercept = lambda *_: over.wait(30) and DROP
    world.context.gateway.timeout = 0.05
    with pytest.raises(GatewayUnavailable, match="timed out"):
        world.context.gateway.chains()
    over.set()


def test_signature_covers_the_query_as_it_is_sent(world):
    assert list(world.context.gateway.raw_pages("subscriptions", {"userId": "a b+c/é"})) == []
    assert world.gateway.requests[0].target.endswith("&userId=a%20b%2Bc%2F%C3%A9")
