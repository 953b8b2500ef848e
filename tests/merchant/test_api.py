"""The API's conventions: authentication, errors, limits, lists and idempotency."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from merchant.api import idempotency
from merchant.api.blueprint import ROUTERS
from tests.merchant.world import API_TOKEN, PLAN, on_both_databases

ROUTES = [route for router in ROUTERS for route in router.routes]


def error_of(response):
    return response.status_code, response.json["error"]["param"]


def keyed(world, path, body, key="key-1"):
    return world.request("POST", path, body, {"Idempotency-Key": key})


@pytest.mark.parametrize("header", ["", "Bearer", "Bearer wrong", f"Basic {API_TOKEN}", "Bearer é"])
def test_every_route_needs_the_token(world, header):
    client = world.app.test_client()
    for method, path in [("GET", "/metrics"), *((route.method, route.path) for route in ROUTES)]:
        assert (
            client.open(path, method=method, headers={"Authorization": header}).status_code == 401
        )
    assert client.get("/healthz").status_code == 200


def test_metrics_count_what_is_stored(world):
    world.restart(MERCHANT_METRICS_TOKEN="m" * 32)
    world.active()
    world.callback({}, secret="wrong")
    headers = {"Authorization": "Bearer " + "m" * 32}
    text = world.app.test_client().get("/metrics", headers=headers).text

    assert 'paycycle_merchant_subscriptions{status="active"} 1.0' in text
    assert 'paycycle_merchant_callbacks_total{result="refused"} 1.0' in text
    assert world.request("GET", "/plans", headers=headers).status_code == 401


@pytest.mark.parametrize(
    ("change", "param"),
    [
        ({"amount": 29.99}, "amount"),
        ({"amount": "0"}, "amount"),
        ({"amount": "0.0000001"}, "amount"),
        ({"decimals": True}, "decimals"),
        ({"gateway_plan_id": 2**256}, "gateway_plan_id"),
        ({"chain_id": True}, "chain_id"),
        ({"chain_family": "solana"}, "chain_family"),
        ({"interval_unit": None, "interval_count": 2}, "interval_unit"),
        ({"interval_unit": "year", "interval_count": 11}, "interval_count"),
        ({"retry_days": [3, 1]}, "retry_days"),
        ({"features": ["ok", 5]}, "features.1"),
        ({"name": "a\0b"}, "name"),
        ({"name": "\ud800"}, "name"),
        ({"metadata": {"a": "x" * 4096}}, "metadata"),
        ({"metadata": {"a": float("nan")}}, "metadata"),
        ({"metadata": json.loads('{"a":' * 11 + "1" + "}" * 11)}, "metadata"),
        ({"trail_days": 3}, "trail_days"),
    ],
)
def test_bad_plan_gets_400_naming_the_field_and_stores_nothing(world, change, param):
    assert error_of(world.request("POST", "/plans", PLAN | change)) == (400, param)
    assert world.get("/plans")["data"] == []


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"plan_id": "nope"}, (404, "plan_id")),
        ({"payer_info": None}, (400, "customer_id")),
        ({"payer_info": None, "customer_id": "nope"}, (404, "customer_id")),
        ({"payer_info": {}}, (400, "payer_info.agent_id")),
        ({"return_url": "javascript:alert(1)"}, (400, "return_url")),
        ({"cancel_at": "2020-01-01T00:00:00Z"}, (400, "cancel_at")),
        ({"billing_cycle_anchor": 1800000000}, (400, "billing_cycle_anchor")),
        ({"platform_fee_amount": "30"}, (400, "platform_fee_amount")),
    ],
)
def test_bad_subscription_names_the_field_and_reaches_nobody(world, change, error):
    body = {"plan_id": world.plan()["id"], "payer_info": {"agent_id": "a"}} | change
    assert error_of(world.request("POST", "/subscriptions", body)) == error
    assert (world.get("/customers")["data"], world.gateway.requests) == ([], [])


@pytest.mark.parametrize(
    ("body", "status"),
    [(b"{", 400), (b"[]", 400), (b"\xff", 400), (b"[" * 60_000, 400), (b" " * 65_537, 413)],
    ids=["cut short", "a list", "not UTF-8", "nested", "large"],
)
def test_body_that_is_no_json_object_is_refused(world, body, status):
    assert world.request("POST", "/customers", data=body).status_code == status


def test_unknown_route_and_method_answer_in_the_error_format(world):
    assert world.request("GET", "/nothing").json["error"]["code"] == "not_found"
    assert "POST" in world.request("PUT", "/plans").headers["Allow"]


@on_both_databases
def test_lists_page_newest_first_and_filter(world):
    ids = [world.post("/customers", external_id=str(n))["id"] for n in range(5)]
    first = world.get("/customers", limit=3)
    rest = world.get("/customers", limit=3, starting_after=first["data"][-1]["id"])

    assert [each["id"] for each in first["data"] + rest["data"]] == ids[::-1]
    assert (first["has_more"], rest["has_more"]) == (True, False)
    assert [each["id"] for each in world.get("/customers", external_id="2")["data"]] == [ids[2]]
    assert error_of(world.request("GET", "/customers?limit=1001")) == (400, "limit")
    assert error_of(world.request("GET", "/customers/a%00")) == (400, "id")


def test_subscriptions_filter_by_customer_plan_and_status(world):
    active, pending = world.active(), world.link()
    for query in ({"status": "active"}, {"plan_id": active["plan_id"]}):
        assert world.get("/subscriptions", **query)["data"] == [active]
    found = world.get("/subscriptions", customer_id=pending["customer_id"])["data"]
    assert [each["id"] for each in found] == [pending["id"]]


@on_both_databases
def test_large_ids_and_amounts_keep_their_value_and_form(world):
    plan = world.plan(gateway_plan_id=2**256 - 1, chain_id="0139", amount="1234567.5", decimals=18)
    assert world.get(f"/plans/{plan['id']}") == plan
    world.link(plan)
    sent = world.gateway.requests[0].values
    assert (sent["planId"], sent["chainId"], plan["amount"]) == (2**256 - 1, "0139", "1234567.50")


def test_plan_s_price_is_fixed_and_archiving_stops_only_new_subscriptions(world):
    plan = world.plan(id="pro")
    subscription = world.active(plan)
    assert error_of(world.request("PATCH", "/plans/pro", {"amount": "1"})) == (400, "amount")
    assert error_of(world.request("POST", "/plans", PLAN | {"id": "pro"})) == (409, "id")
    assert world.call("PATCH", "/plans/pro", {"name": "Plus"}) == plan | {"name": "Plus"}

    assert world.call("DELETE", "/plans/pro")["archived"]
    body = {"plan_id": "pro", "customer_id": subscription["customer_id"]}
    assert error_of(world.request("POST", "/subscriptions", body)) == (409, "plan_id")
    world.go_to("2027-02-15")
    world.collect()
    assert len(world.history("payments")) == 2


@on_both_databases
def test_external_id_is_unique(world):
    world.post("/customers", external_id="a")
    other = world.post("/customers", external_id="b")["id"]
    for method, path in [("POST", "/customers"), ("PATCH", f"/customers/{other}")]:
        assert error_of(world.request(method, path, {"external_id": "a"})) == (409, "external_id")


@on_both_databases
def test_payer_info_finds_or_creates_one_customer_whom_the_gateway_cannot_identify(world):
    plan, payer = world.plan(), {"agent_id": "agent", "human_id": "human"}
    with ThreadPoolExecutor(4) as pool:
        same = list(pool.map(lambda _: world.link(plan, payer_info=payer), range(4)))
    other = world.link(plan, payer_info={"agent_id": "agent"})

    (customer_id,) = {each["customer_id"] for each in same}
    assert customer_id != other["customer_id"]
    assert world.get(f"/customers/{customer_id}")["payer_info"] == payer
    assert len(world.history("events", type="customer.created")) == 2
    assert b"human" not in world.gateway.requests[0].body


def test_link_comes_with_its_expiry_and_qr_code(world):
    subscription = world.link(return_url="https://shop.example/thanks")
    assert subscription["payment_url"] == "https://pay.example/subscribe?id=1001"
    assert subscription["payment_url_expires_at"] == "2027-01-15T00:30:00Z"
    assert subscription["first_payment"]["qr_code"].startswith("data:image/svg+xml")
    sent = world.gateway.requests[0].values
    assert sent["notifyUrl"] == "http://localhost/callbacks/payprotocol"
    assert sent["redirectionUrl"] == "https://shop.example/thanks"


def test_gateway_failure_is_a_502_that_stores_no_subscription_and_keeps_the_key_free(world):
    body = {"plan_id": world.plan()["id"], "customer_id": world.post("/customers")["id"]}
    world.gateway.intercept = lambda *_: (200, {"code": 4012, "msg": "plan is not approved"})
    response = keyed(world, "/subscriptions", body)
    assert response.status_code == 502
    assert "4012: plan is not approved" in response.json["error"]["message"]
    assert world.get("/subscriptions")["data"] == []

    world.gateway.intercept = None
    assert keyed(world, "/subscriptions", body).status_code == 201


@on_both_databases
def test_repeats_of_a_key_replay_the_first_answer_even_when_they_arrive_at_once(world):
    body = {"plan_id": world.plan()["id"], "payer_info": {"agent_id": "a"}}
    with ThreadPoolExecutor(6) as pool:
        replies = list(pool.map(lambda _: keyed(world, "/subscriptions", body), range(6)))

    assert {(reply.status_code, reply.text) for reply in replies} == {(201, replies[0].text)}
    assert sum("Idempotent-Replayed" in reply.headers for reply in replies) == 5
    assert len(world.gateway.requests) == 1


def test_key_with_another_body_or_path_is_refused(world):
    keyed(world, "/customers", {"name": "a", "phone": "1"})
    assert keyed(world, "/customers", {"phone": "1", "name": "a"}).status_code == 201
    assert error_of(keyed(world, "/customers", {"name": "b"})) == (409, "Idempotency-Key")
    assert keyed(world, "/products", {"name": "a"}).status_code == 409
    assert keyed(world, "/customers", {}, key="k" * 256).status_code == 400
    assert len(world.get("/customers")["data"]) == 1


def test_refusal_is_replayed_after_the_state_has_moved_on(world):
    subscription = world.approved()
    path = f"/subscriptions/{subscription['id']}/pause"
    assert keyed(world, path, {}).status_code == 409
    world.collect()
    assert keyed(world, path, {}).status_code == 409
    assert world.status(subscription) == "active"


@on_both_databases
def test_request_that_stalls_past_its_lock_is_undone_when_a_repeat_took_over(world, monkeypatch):
    monkeypatch.setattr(idempotency, "LOCK_SECONDS", 0)
    body = {"plan_id": world.plan()["id"], "payer_info": {"agent_id": "a"}}
    stalled, repeated = threading.Event(), threading.Event()

    def stall_the_first(request, answer):
        if not stalled.is_set():
            stalled.set()
            repeated.wait(30)

    world.gateway.intercept = stall_the_first
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(keyed, world, "/subscriptions", body)
        stalled.wait(30)
        second = keyed(world, "/subscriptions", body)
        repeated.set()

    assert (first.result().status_code, second.status_code) == (409, 201)
    assert [each["id"] for each in world.get("/subscriptions")["data"]] == [second.json["id"]]


def test_repeat_after_a_change_of_secret_is_a_named_error_and_changes_nothing(world):
    first, previous = keyed(world, "/customers", {}), world.env["MERCHANT_SECRET_KEY"]
    world.restart(MERCHANT_SECRET_KEY="n" * 32)
    repeat = keyed(world, "/customers", {})
    assert (repeat.status_code, repeat.json["error"]["code"]) == (
        409,
        "idempotency_reply_unreadable",
    )

    world.restart(MERCHANT_PREVIOUS_SECRET_KEY=previous)
    assert [keyed(world, "/customers", {}).json] == [first.json] == world.history("customers")
