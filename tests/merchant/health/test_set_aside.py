"""A record that the database refuses is set aside with an alert, and holds up no other."""

from contextlib import contextmanager

import pytest

from merchant.jobs import pruning, set_aside
from merchant.jobs.worker import Worker
from merchant.rules.alerts import AlertKind
from merchant.rules.records import Batch
from merchant.storage.records import Callback
from tests.merchant.world import key_of, on_both_databases

pytestmark = on_both_databases


@contextmanager
def refusing(world, table, id, column="id", change="UPDATE"):
    """On PostgreSQL the error is that of a value too large, which drivers class with outages."""
    row = "OLD" if change == "DELETE" else "NEW"
    when = f"BEFORE {change} ON {table} FOR EACH ROW WHEN (CAST({row}.{column} AS TEXT) = '{id}')"
    if world.context.database.is_sqlite:
        make = [f"CREATE TRIGGER refuse {when} BEGIN SELECT RAISE(ABORT, 'refused'); END"]
        drop = "DROP TRIGGER refuse"
    else:
        body = "BEGIN RAISE program_limit_exceeded; END"
        make = [
            f"CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS '{body}'",
            f"CREATE TRIGGER refuse {when} EXECUTE FUNCTION refuse()",
        ]
        drop = "DROP FUNCTION refuse CASCADE"

    def run(*statements):
        with world.context.database.write() as tx:
            for statement in statements:
                tx.connection.exec_driver_sql(statement)

    run(*make)
    try:
        yield
    finally:
        run(drop)


@pytest.fixture
def run(world):
    """Every job once, by one worker. Returns the subject of the alert, if there is one."""
    worker = Worker(world.context)

    def run():
        assert worker.run_once() == {}
        alert = world.alerts().get(AlertKind.RECORD_SET_ASIDE)
        return alert and alert.subject

    return run


def test_a_subscription_that_cannot_be_advanced(world, run, problems, host_clock):
    bad, good = (world.active(cancel_at="2027-01-20T00:00:00Z") for _ in range(2))
    world.clock.time += 6 * 86400
    with refusing(world, "subscriptions", bad["id"]):
        assert (run(), problems()) == (f"subscription {bad['id']}", ["record_set_aside"])
        assert "subscription.cancelled" in world.events(good)
    host_clock.everywhere += set_aside.RETRY_SECONDS
    assert (run(), "subscription.cancelled" in world.events(bad)) == (None, True)


def test_a_row_of_the_gateway_s_list(world, run):
    bad, good = world.link(), world.link()
    for subscription in (bad, good):
        world.gateway.approve(key_of(subscription))
    with refusing(world, "authorizations", bad["id"], "subscription_id"):
        assert (run(), world.signer.sent) == (f"gateway subscription {key_of(bad)}", [key_of(good)])
    assert (run(), world.signer.sent) == (None, [key_of(good), key_of(bad)])


def test_a_charge_that_cannot_be_claimed_leaves_the_others_in_one_batch(world, run):
    plan = world.plan()
    first, bad, last = (world.approved(plan) for _ in range(3))
    with refusing(world, "attempts", bad["id"], "subscription_id", "INSERT"):
        assert run() == f"charge for {bad['id']}"
    assert (len(world.signer.pending), world.signer.sent) == (1, [key_of(first), key_of(last)])
    assert (run(), world.signer.sent[2:]) == (None, [key_of(bad)])


def test_a_batch_whose_outcome_cannot_be_stored(world, run, host_clock):
    for _ in range(2):
        world.approved()
        world.run("bill")
    bad = world.signer.calls("signSubscription")[0].values["requestId"]
    world.land()
    with refusing(world, "batches", bad):
        assert run() == f"batch {bad}"
    with world.context.database.read() as tx:
        statuses = {batch.id: batch.status for batch in tx.find(Batch)}
    assert (statuses.pop(bad), list(statuses.values())) == ("tracking", ["confirmed"])
    host_clock.everywhere += set_aside.RETRY_SECONDS
    assert run() is None


def test_a_callback(world):
    bad, good = world.link(), world.link()
    with refusing(world, "authorizations", bad["id"], "subscription_id"):
        world.deliver(*(world.gateway.approve(key_of(each)) for each in (bad, good)))
    assert world.read(good)["authorization"]["status"] == "approved"
    assert list(world.alerts()) == [AlertKind.CALLBACK_SET_ASIDE]


def test_a_callback_that_cannot_be_stored_is_alerted_until_its_repeat_is(world, run, problems):
    bad, good = (world.gateway.approve(key_of(world.link())) for _ in range(2))
    with refusing(world, "callbacks", world.clock.now(), "received_at", "INSERT"):
        assert [world.callback(bad).status_code for _ in range(2)] == [503, 503]
    assert world.callback(good).text == "success"
    assert (run().startswith("incoming callback "), problems()) == (True, ["record_set_aside"])
    assert world.callback(bad).text == "success"
    assert run() is None


def test_a_callback_whose_own_row_cannot_be_changed(world, run, host_clock):
    bad, good = world.link(), world.link()
    for each in (bad, good):
        world.callback(world.gateway.approve(key_of(each)))
    with refusing(world, "callbacks", 1):
        assert run() == run() == "callback 1"
    with world.context.database.read() as tx:
        assert {each.id: each.status for each in tx.find(Callback)} == {1: "waiting", 2: "applied"}
    host_clock.everywhere += set_aside.RETRY_SECONDS
    assert run() is None


def test_a_row_that_cannot_be_pruned(world, run, monkeypatch):
    monkeypatch.setattr(pruning, "ROWS_PER_TRANSACTION", 2)
    world.deliver(*(world.gateway.approve(key_of(world.link())) for _ in range(3)))
    world.clock.time += (pruning.CALLBACK_DAYS + 1) * 86400
    with refusing(world, "callbacks", 1, change="DELETE"):
        assert run() == "expired row 1 of callbacks"
    with world.context.database.read() as tx:
        assert [each.id for each in tx.find(Callback)] == [1]
    assert run() is None


def test_a_webhook_delivery(world, run, listener, host_clock):
    backend = listener()
    endpoint = world.post("/webhook_endpoints", url=backend.url, event_types=["customer.*"])
    customers = [world.post("/customers")["id"] for _ in range(2)]
    bad = world.history(f"webhook_endpoints/{endpoint['id']}/deliveries")[0]["id"]
    with refusing(world, "deliveries", bad):
        assert run() == run() == f"delivery {bad}"
        assert [request.values["data"]["id"] for request in backend.requests] == customers
    host_clock.everywhere += set_aside.RETRY_SECONDS
    assert run() is None


def test_a_row_that_is_being_imported(world, cli):
    world.plan()
    ids = [world.gateway.add_row(7, 139, user) for user in ("ann", "bob", "cy")]
    for id in ids:
        world.gateway.approve(id)
    with refusing(world, "authorizations", ids[1], "gateway_key", "INSERT"):
        assert f"skipped {ids[1]}: the database says" in cli("import", code=1).stdout
    assert sorted(map(key_of, world.history("subscriptions"))) == [ids[0], ids[2]]


def test_an_alert_can_quote_any_text(world):
    text = "a\0b\ud800" + "".join(map(str, range(5000)))
    world.context.report(AlertKind.SIGNER_ERROR, text, text)
    assert world.alerts()[AlertKind.SIGNER_ERROR].message.startswith("a?b?012")
    world.context.report(AlertKind.SIGNER_ERROR, text, None)
    assert world.alerts() == {}
