"""Receiving and applying callbacks, and promise 4: nothing acknowledged is lost."""

import json
from concurrent.futures import ThreadPoolExecutor
from itertools import permutations

import pytest

from merchant.rules import reports
from merchant.rules.alerts import AlertKind
from merchant.storage import inbox, tables
from merchant.storage.records import Callback
from tests.merchant.world import key_of, on_both_databases

pytestmark = on_both_databases


def stored(world):
    with world.context.database.read() as tx:
        return tx.find(Callback, order_by=[tables.callbacks.c.id])


def test_each_of_the_four_types_moves_the_authorization(world):
    subscription = world.link()
    gateway, seen = world.gateway, []
    for step in (gateway.register, gateway.approve, gateway.charge, gateway.revoke):
        world.deliver(step(key_of(subscription)))
        now = world.read(subscription)
        seen.append((now["authorization"]["status"], now["status"]))

    assert seen == [
        ("signed", "pending"),
        ("approved", "pending"),
        ("approved", "active"),
        ("revoked", "cancelled"),
    ]


def test_bad_missing_or_stale_signature_gets_401_and_stores_nothing(world):
    responses = [
        world.callback({}, secret="another"),
        world.callback({}, path="/elsewhere"),
        world.callback({}, age=1900),
        world.callback({}, age=-1900),
        world.app.test_client().post("/callbacks/payprotocol", json={}),
    ]
    assert [response.status_code for response in responses] == [401] * 5
    assert stored(world) == []


def test_retry_with_its_first_timestamp_is_accepted(world):
    assert world.callback({}, age=1700).text == "success"


def test_body_over_256_kb_gets_413(world):
    assert world.callback(b" " * (256 * 1024 + 1)).status_code == 413
    assert stored(world) == []
    assert world.callback(b" " * 256 * 1024).status_code == 200


def test_signed_path_is_the_public_one_behind_a_proxy(world):
    world.restart(MERCHANT_PUBLIC_URL="https://shop.example/pay")
    assert world.callback({}, path="/pay/callbacks/payprotocol").status_code == 200
    assert world.callback({}).status_code == 401


def test_signature_covers_the_raw_bytes(world):
    subscription = world.link()
    content = world.gateway.approve(key_of(subscription)) | {"note": "订阅 café"}
    raw = json.dumps(content, indent=3, ensure_ascii=False).encode() + b"\r\n"
    world.deliver(raw)

    assert stored(world)[0].body == raw
    assert world.read(subscription)["authorization"]["status"] == "approved"


def test_callback_that_cannot_be_stored_is_not_acknowledged(world):
    with world.without_table("callbacks"), ThreadPoolExecutor(8) as pool:
        statuses = list(pool.map(lambda _: world.callback({}).status_code, range(16)))
    assert min(statuses) >= 500


def test_simultaneous_copies_all_get_success_and_have_one_effect(world):
    subscription = world.approved()
    content = world.gateway.charge(key_of(subscription))

    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda _: world.callback(content).text, range(24)))
        list(pool.map(lambda _: world.run("callbacks"), range(4)))

    assert answers == ["success"] * 24
    assert [each.status for each in stored(world)] == ["applied"] * 25  # with the approval
    assert len(world.history("payments")) == 1
    assert world.events(subscription).count("subscription.activated") == 1


@pytest.mark.parametrize("trial_days", [0, 7])
def test_every_order_of_callbacks_ends_in_the_same_state(world, trial_days):
    plan, gateway, outcomes = world.plan(trial_days=trial_days), world.gateway, []
    for order in permutations(range(4)):
        subscription = world.link(plan)
        key = key_of(subscription)
        failure = gateway.decline(key, "ab" * 32, "insufficient balance")
        callbacks = [gateway.approve(key), failure, gateway.charge(key), gateway.revoke(key)]
        world.deliver(gateway.register(key), *(callbacks[index] for index in order))
        end = world.read(subscription)
        amounts = [each["amount"] for each in world.history("payments", subscription)]
        outcomes.append((end["status"], end["effective_end"][:10], end["failure"], *amounts))

    paid_through = "2027-02-22" if trial_days else "2027-02-15"
    assert set(outcomes) == {("cancelled", paid_through, None, "29.99")}


def test_late_failure_does_not_undo_a_success_or_close_a_later_attempt(world):
    subscription = world.approved()
    world.run("bill")
    (late_failure,) = world.land({key_of(subscription): "insufficient balance"})
    world.run("tracking")
    world.wait(days=1)
    world.run("bill")

    world.deliver(late_failure)
    world.run("tracking")
    assert world.history("payment_intents", subscription)[0]["status"] == "processing"

    world.deliver(*world.land(), late_failure)
    world.run("tracking")
    assert (world.status(subscription), world.read(subscription)["failure"]) == ("active", None)


def test_callback_that_beats_the_create_reply_is_applied_later(world):
    def approve_before_replying(request, answer):
        reply = answer(request)
        world.deliver(world.gateway.approve(reply[1]["data"]["subscriptionId"]))
        return reply

    world.gateway.intercept = approve_before_replying
    subscription = world.link()
    assert stored(world)[0].status == "waiting"

    world.run("callbacks")
    assert world.read(subscription)["authorization"]["status"] == "approved"


def test_callback_that_never_matches_is_set_aside_in_the_end(world):
    world.deliver(world.gateway.approve(world.gateway.add_row(7, 139, "stranger")))
    world.wait(days=1)
    for _ in range(10):
        world.run("callbacks")
    assert stored(world)[0].status == "set_aside"


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"planId": 8}, "plan 8"),
        ({"userId": "someone else"}, "user 'someone else'"),
        ({"chainId": 136}, "chain 136"),
        ({"subscriptionType": "SubscriptionRefund"}, "[callback_type]"),
        ({"status": None}, "callback.status"),
        ({"amount": "29.99"}, "callback.amount"),
        ({"transferHash": "0x12"}, "row.tx_hash"),
    ],
)
def test_callback_that_does_not_fit_is_shown_and_changes_nothing(world, change, named):
    subscription = world.link()
    world.gateway.approve(key_of(subscription))
    world.deliver(world.gateway.charge(key_of(subscription)) | change)

    assert stored(world)[0].status == "set_aside"
    assert named in world.alerts()[AlertKind.CALLBACK_SET_ASIDE].message
    assert world.read(subscription) == subscription


def test_signed_bodies_that_are_not_objects_are_kept(world):
    bodies = [
        b"",
        b"<html>",
        b"[]",
        b"\xff\x00",
        b"[" * 100_000,
        b'{"status": 1e9999999999999999999}',
    ]
    world.deliver(*bodies)
    assert [(each.body, each.status) for each in stored(world)] == [
        (body, "set_aside") for body in bodies
    ]


@pytest.mark.parametrize("status", [1, 2])
def test_approval_that_has_not_succeeded_approves_nothing(world, status):
    subscription = world.link()
    world.deliver(world.gateway.approve(key_of(subscription)) | {"status": status})
    assert world.read(subscription)["authorization"]["status"] == "link_created"


def test_set_aside_callback_is_applied_after_the_profile_is_corrected(world, tmp_path):
    subscription = world.link()
    world.deliver(world.gateway.approve(key_of(subscription)) | {"subscriptionType": "OK"})
    (tmp_path / "profile.toml").write_text('[callback_type]\napprove = ["OK"]\n')
    world.restart(PAY_PROFILE=str(tmp_path / "profile.toml"))

    with world.context.database.write() as tx:
        assert inbox.replay_set_aside(tx) == 1
    world.run("callbacks")
    assert world.read(subscription)["authorization"]["status"] == "approved"


def test_callback_that_raises_holds_up_no_other(world, monkeypatch):
    plan = world.plan()
    bad, good = world.link(plan), world.link(plan)
    apply = reports.apply
    monkeypatch.setattr(
        reports, "apply", lambda a, r: 1 / 0 if a.subscription.id == bad["id"] else apply(a, r)
    )
    world.deliver(world.gateway.approve(key_of(bad)), world.gateway.approve(key_of(good)))
    assert [each.status for each in stored(world)] == ["set_aside", "applied"]
