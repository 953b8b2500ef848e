"""The hot paths take a fixed number of statements, and lose nothing by it."""

from contextlib import contextmanager
from dataclasses import replace

import pytest
import sqlalchemy as sa

from merchant.rules.records import Plan, Product
from merchant.storage import entitlements, packing
from tests.merchant.world import on_both_databases


@contextmanager
def statements(world):
    seen, engine = [], world.context.database.engine

    def note(connection, cursor, statement, *rest):
        if not statement.startswith("BEGIN"):
            seen.append(statement)

    sa.event.listen(engine, "before_cursor_execute", note)
    yield seen
    sa.event.remove(engine, "before_cursor_execute", note)


@pytest.mark.parametrize("backend", ["postgres"])  # SQLite's is the same, but bypasses the listener
def test_entitlement_call_is_one_query(world):
    subscription = world.active()
    with statements(world) as seen:
        world.get(f"/customers/{subscription['customer_id']}/entitlements")
    assert len(seen) == 1

    # Its connection ran without a transaction, and must not go on so.
    world.context.database.engine.dispose()
    world.get(f"/customers/{subscription['customer_id']}/entitlements")
    with world.context.database.write() as tx:
        assert not tx.connection.connection.autocommit


@on_both_databases
def test_entitlements_are_never_stale(world):
    first = world.active(world.plan(features=["订阅"], quota=10))
    other = world.plan(gateway_plan_id=8, features=["b"], quota=5)
    world.active(other, customer_id=first["customer_id"])
    assert world.entitlements(first)["features"] == ["b", "订阅"]
    assert world.entitlements(first)["quota"]["total"] == 15

    world.call("PATCH", f"/plans/{other['id']}", {"features": ["c"]})
    world.run("timeline")
    assert world.entitlements(first)["features"] == ["c", "订阅"]
    world.act(first, "cancel", immediately=True)
    assert world.entitlements(first)["features"] == ["c"]
    world.wait(days=100)  # with no worker
    assert not world.entitlements(first)["has_access"]


@on_both_databases
def test_customer_with_no_subscription_is_told_from_one_that_is_unknown(world):
    customer = world.post("/customers")
    assert not world.entitlements({"customer_id": customer["id"]})["has_access"]
    assert world.request("GET", "/customers/cus_nobody/entitlements").status_code == 404


def test_query_that_fails_raises_as_any_other_does(world):
    with world.without_table("grants"), pytest.raises(sa.exc.OperationalError, match="grants"):
        entitlements.accounts_of(world.context.database, "cus_1", 0)


def test_booking_more_callbacks_takes_no_more_statements(world):
    plan, counts = world.plan(), []
    for payers in (1, 2, 6):
        for _ in range(payers):
            world.approved(plan)
        world.run("bill")
        for callback in world.land():
            world.callback(callback)
        with statements(world) as seen:
            world.run("callbacks")
        counts.append(len(seen))
    assert len(world.history("payments")) == 9
    assert counts[1] == counts[2]


def test_records_come_back_as_they_were_written(world):
    text, database = 'a "b" \\ \n é 😀 [1]', world.context.database
    id = world.plan()["id"]
    with database.read() as tx:
        plan = tx.require(Plan, id)
    odd = {"name": text, "amount": 2**256, "quota": 2**63 - 1, "metadata": {text: [0.1, 2**70]}}
    copy = replace(plan, id="007", gateway_plan_id="7", archived=True, **odd)
    with database.write() as tx:
        tx.add(copy)
        changed = tx.require(Plan, id, lock=True)
        for name, value in odd.items():
            setattr(changed, name, value)
    with database.read() as tx:
        assert tx.find_in(Plan, "id", [id, "007"]) == [copy, changed]
        assert sorted(tx.find(Plan), key=lambda each: each.id) == [copy, changed]


def test_more_rows_than_fit_in_a_statement_are_all_written(world, monkeypatch):
    monkeypatch.setattr(packing, "MOST_PARAMETERS", 20)
    products = [Product(id=f"prod_{n:02}", name="old", created_at=n) for n in range(25)]
    with world.context.database.write() as tx:
        tx.add(*products)
        tx.flush()
        for product in products:
            product.name = f"new {product.id}"
    with world.context.database.read() as tx:
        assert tx.find_in(Product, "id", [each.id for each in products]) == products
