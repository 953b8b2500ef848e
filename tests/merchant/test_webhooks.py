"""Outbound webhooks, checked with the Standard Webhooks verifier."""

import socket
import threading
from contextlib import suppress

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from merchant import webhooks
from merchant.jobs.deliveries import Courier
from merchant.jobs.turn import Turn
from merchant.jobs.worker import Worker
from merchant.rules.alerts import AlertKind
from merchant.storage import inbox
from tests.merchant.stubs import DAY, Stub
from tests.merchant.world import at, on_both_databases
from tests.peers import OK, Peer, hanging, replying
from tests.tools import wait_until


@pytest.fixture
def receiver():
    stubs = []

    def start(answer=lambda request: (204, b"")):
        stubs.append(Stub(answer))
        return stubs[-1]

    yield start
    for stub in stubs:
        stub.stop()


def verified(request, endpoint):
    return Webhook(endpoint["secret"]).verify(request.body, dict(request.headers))


def deliveries(world, endpoint, **query):
    return world.history(f"webhook_endpoints/{endpoint['id']}/deliveries", **query)


@on_both_databases
def test_every_event_arrives_in_order_signed_and_equal_to_the_feed(world, receiver):
    backend = receiver()
    endpoint = world.post("/webhook_endpoints", url=f"{backend.url}/hook?a=1")
    world.active(metadata={"note": "订阅"})
    world.run("webhooks")
    world.run("webhooks")

    assert [verified(request, endpoint) for request in backend.requests] == world.history("events")
    assert backend.requests[0].headers["webhook-id"] == world.history("events")[0]["id"]
    assert backend.requests[0].target == "/hook?a=1"


def test_successes_that_are_recorded_together_end_at_the_first_failure(world, receiver):
    backend = receiver(lambda request: (500 if len(backend.requests) == 3 else 204, b""))
    endpoint = world.post("/webhook_endpoints", url=backend.url)
    world.active()
    world.run("webhooks")

    sent = deliveries(world, endpoint)
    assert [each["status"] for each in sent[:4]] == ["delivered"] * 2 + ["pending", "delivered"]
    assert {len(each["attempts"]) for each in sent} == {1}
    assert len(backend.requests) == len(sent)


def test_flood_of_callbacks_slows_webhooks_and_does_not_stop_them(world, receiver, monkeypatch):
    monkeypatch.setattr(inbox, "FLOOD", 2)
    backend, rests, turn = receiver(), [], Turn()
    monkeypatch.setattr(turn.stop, "wait", rests.append)
    world.post("/webhook_endpoints", url=backend.url)
    for waiting in (1, 2):
        world.callback({})
        world.post("/customers")
        courier = Courier()
        courier.dispatch(world.context, turn)
        courier.join()
        assert (len(backend.requests), len(rests)) == (waiting, waiting - 1)


def test_filters_choose_types_and_families(world, receiver):
    backend = receiver()
    types = ["payment_intent.*", "subscription.activated"]
    world.post("/webhook_endpoints", url=backend.url, event_types=types)
    world.active()
    world.run("webhooks")
    assert [request.values["type"] for request in backend.requests] == [
        "payment_intent.created",
        "payment_intent.succeeded",
        "subscription.activated",
    ]


def test_failures_are_retried_for_three_days_logged_and_can_be_replayed(world, receiver):
    backend = receiver(lambda request: (500, b""))
    endpoint = world.post("/webhook_endpoints", url=backend.url, event_types=["customer.*"])
    start = world.clock.time
    world.post("/customers")
    while next_attempt := deliveries(world, endpoint)[0]["next_attempt_at"]:
        world.clock.time = at(next_attempt)
        world.run("webhooks")

    (delivery,) = deliveries(world, endpoint, status="failed")
    assert 3 * DAY <= world.clock.time - start < 4 * DAY
    assert [each["status_code"] for each in delivery["attempts"]] == [500] * len(backend.requests)
    assert list(world.alerts()) == [AlertKind.WEBHOOK_FAILING]

    backend.answer = lambda request: (200, b"")
    world.post(f"/webhook_endpoints/{endpoint['id']}/replay", event_id=delivery["event_id"])
    world.run("webhooks")
    assert verified(backend.requests[-1], endpoint)["id"] == delivery["event_id"]
    assert (deliveries(world, endpoint)[-1]["status"], world.alerts()) == ("delivered", {})


def test_both_secrets_verify_during_a_rotation_and_only_the_new_one_after(world, receiver):
    backend = receiver()
    old = world.post("/webhook_endpoints", url=backend.url)
    new = world.post(f"/webhook_endpoints/{old['id']}/rotate_secret")
    for _ in range(2):
        world.post("/customers")
        world.run("webhooks")
        world.wait(days=1)

    during, after = backend.requests
    assert verified(during, old) == verified(during, new)
    assert verified(after, new)["type"] == "customer.created"
    with pytest.raises(WebhookVerificationError):
        verified(after, old)


def test_secret_is_shown_once_and_never_stored_in_the_clear(world, receiver, tmp_path):
    body, key = {"url": receiver().url}, {"Idempotency-Key": "k"}
    endpoint = world.call("POST", "/webhook_endpoints", body, headers=key)
    on_disk = b"".join(path.read_bytes() for path in tmp_path.glob("merchant.db*"))

    assert endpoint["id"].encode() in on_disk
    assert endpoint["secret"].removeprefix("whsec_").encode() not in on_disk
    assert "secret" not in world.get(f"/webhook_endpoints/{endpoint['id']}")


def test_changed_secret_key_needs_the_previous_one(world, receiver):
    backend = receiver()
    endpoint = world.post("/webhook_endpoints", url=backend.url)
    previous = world.env["MERCHANT_SECRET_KEY"]
    world.restart(MERCHANT_SECRET_KEY="n" * 32)
    world.post("/customers")
    world.run("webhooks")
    assert "MERCHANT_SECRET_KEY" in deliveries(world, endpoint)[0]["attempts"][0]["error"]

    world.restart(MERCHANT_PREVIOUS_SECRET_KEY=previous)
    world.wait(seconds=5)
    world.run("webhooks")
    assert verified(backend.requests[0], endpoint)["type"] == "customer.created"


def test_slow_endpoint_holds_up_neither_billing_nor_other_endpoints(world, receiver):
    answer = threading.Event()
    slow, quick = receiver(lambda request: (answer.wait(60) and 200, b"")), receiver()
    for backend in (slow, quick):
        world.post("/webhook_endpoints", url=backend.url)
    world.restart(MERCHANT_BILL_SECONDS="0.05")

    with Worker(world.context):
        world.post("/customers")
        wait_until(lambda: slow.requests)
        world.approved()
        wait_until(lambda: world.signer.sent and len(quick.requests) == 6)
        assert len(slow.requests) == 1
        answer.set()


def test_endpoint_that_trickles_its_answer_is_cut_off(monkeypatch):
    monkeypatch.setattr(webhooks, "TIMEOUT_SECONDS", 0.3)

    def trickle(listener):
        with listener.accept()[0] as connection, suppress(OSError):
            while not threading.Event().wait(0.02):
                connection.send(b"H")

    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = threading.Thread(target=trickle, args=(listener,))
        server.start()
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        assert webhooks.post(url, [webhooks.new_secret()], "evt", "{}").error
        server.join()


def with_backlog(world, url):
    endpoint = world.post("/webhook_endpoints", url=url, event_types=["customer.*"])
    for _ in range(5):
        world.post("/customers")
    return endpoint


@on_both_databases
@pytest.mark.parametrize(
    ("status", "headers", "pause"),
    [(429, {"Retry-After": "120"}, 120), (503, {"Retry-After": "9" * 30}, 6 * 3600), (429, {}, 5)],
)
def test_endpoint_that_asks_for_a_pause_gets_it_for_all_its_deliveries(
    world, receiver, status, headers, pause
):
    backend = receiver(lambda request: (status, b"", headers))
    endpoint = with_backlog(world, backend.url)
    for seconds in (0, pause - 1):
        world.wait(seconds=seconds)
        world.run("webhooks")
    assert len(backend.requests) == 1

    backend.answer = lambda request: (200, b"")
    world.wait(seconds=1)
    world.run("webhooks")
    assert len(deliveries(world, endpoint, status="delivered")) == 5


def test_pause_ends_when_the_endpoint_is_given_another_url(world, receiver):
    busy, other = receiver(lambda request: (429, b"", {"Retry-After": "3600"})), receiver()
    endpoint = with_backlog(world, busy.url)
    world.run("webhooks")
    world.call("PATCH", f"/webhook_endpoints/{endpoint['id']}", {"url": other.url})
    world.run("webhooks")
    assert (len(other.requests), world.alerts()) == (4, {})


def test_endpoint_that_hangs_is_alerted_before_any_delivery_is_tried_twice(world, monkeypatch):
    monkeypatch.setattr(webhooks, "TIMEOUT_SECONDS", 0.1)
    with Peer(hanging) as peer:
        endpoint = with_backlog(world, peer.url)
        world.run("webhooks")
    assert {len(each["attempts"]) for each in deliveries(world, endpoint)} == {1}
    assert world.alerts()[AlertKind.WEBHOOK_FAILING].message.endswith("is failing: timed out")


def test_interim_reply_before_the_real_one_is_skipped():
    with Peer(replying(b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n" + OK)) as peer:
        assert webhooks.post(peer.url, [webhooks.new_secret()], "evt", "{}")[:2] == (200, None)


def test_redirect_is_not_followed(world, receiver):
    elsewhere = receiver()
    backend = receiver(lambda request: (307, b"", {"Location": elsewhere.url}))
    endpoint = world.post("/webhook_endpoints", url=backend.url)
    world.post("/customers")
    world.run("webhooks")
    assert (deliveries(world, endpoint)[0]["status"], elsewhere.requests) == ("pending", [])


def test_gone_disables_the_endpoint_and_deleting_it_clears_the_alert(world, receiver):
    backend = receiver(lambda request: (410, b""))
    path = "/webhook_endpoints/" + world.post("/webhook_endpoints", url=backend.url)["id"]
    world.post("/customers")
    world.post("/customers")
    world.run("webhooks")
    assert (world.get(path)["enabled"], len(backend.requests)) == (False, 1)

    world.call("DELETE", path)
    assert (world.request("GET", path).status_code, world.alerts()) == (404, {})


# These go to the address check alone: nothing is looked up or connected to.
@pytest.mark.parametrize(
    "host",
    [
        "169.254.1.2",
        "2851995906",
        "0xa9.0xfe.1.2",
        "[fe80::1]",
        "[fe80::1%25eth0]",
        "[::ffff:169.254.1.2]",
        "[64:ff9b::a9fe:102]",
        "0.0.0.0",
    ],
)
def test_address_check_refuses_link_local_however_it_is_written(host):
    with pytest.raises(webhooks.ForbiddenTarget):
        webhooks.check_url(f"http://{host}/hook")


@pytest.mark.parametrize(
    "address",
    [
        "fd20:ce::254",
        "fd00:c1::a9fe:a9fe",
        "168.63.129.16",
        "::ffff:168.63.129.16",
        "fd00:ec2::254",
    ],
)
def test_address_check_refuses_metadata_services_that_are_not_link_local(address):
    with pytest.raises(webhooks.ForbiddenTarget):
        webhooks.check_address(address)


@pytest.mark.parametrize("host", ["127.0.0.1", "10.0.0.5", "[::1]", "shop.example"])
def test_address_check_allows_a_backend_on_a_private_network(host):
    assert webhooks.check_url(f"http://{host}/") == f"http://{host}/"


def test_address_check_guards_both_creation_and_each_delivery(world, receiver, monkeypatch):
    backend = receiver()
    by_name = world.post("/webhook_endpoints", url=f"http://localhost:{backend.port}")

    def refuse(address):
        raise webhooks.ForbiddenTarget("refused")

    monkeypatch.setattr(webhooks, "check_address", refuse)
    response = world.request("POST", "/webhook_endpoints", {"url": backend.url})
    assert (response.status_code, response.json["error"]["param"]) == (400, "url")
    world.post("/customers")
    world.run("webhooks")
    assert (deliveries(world, by_name)[0]["attempts"][0]["error"], backend.requests) == (
        "refused",
        [],
    )
