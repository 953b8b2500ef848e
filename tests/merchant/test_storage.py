"""The database layer, on SQLite and PostgreSQL."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import fields, replace

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from merchant.rules.records import Attempt, Intent, Payment, Product, Subscription
from merchant.storage import addresses, migrate, tables
from merchant.storage.database import Database
from paycycle.config import ConfigError
from tests.merchant.world import on_both_databases
from tests.tools import wait_until

pytestmark = on_both_databases


@pytest.mark.filterwarnings("ignore:.*expression-based index")
def test_migrations_build_the_schema_that_the_code_uses(world):
    with world.context.database.read() as tx:
        assert compare_metadata(MigrationContext.configure(tx.connection), tables.metadata) == []
    for kind, table in tables.TABLE_OF.items():
        assert {field.name for field in fields(kind)} == set(table.c.keys())


def test_processes_that_start_together_migrate_once(backend, request, tmp_path):
    url = f"sqlite:///{tmp_path}/new.db"
    if backend == "postgres":
        url = request.getfixturevalue("postgres").new_database().replace(":", "+psycopg:", 1)
    program = (
        "import sys, alembic.command; from merchant.storage.database import Database;"
        "print(flush=True); sys.stdin.read(); Database.open(sys.argv[1]).close()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    children = [subprocess.Popen([sys.executable, "-c", program, url], **pipes) for _ in range(3)]
    for child in children:
        with child.stdout:
            child.stdout.readline()
    for child in children:
        child.stdin.close()

    assert [child.wait() for child in children] == [0, 0, 0]
    with closing(Database(url)) as database, database.read() as tx:
        assert migrate.is_current(tx)


def test_address_that_is_not_ascii_is_found_after_an_upgrade(backend, request, tmp_path):
    url = f"sqlite:///{tmp_path}/old.db"
    if backend == "postgres":
        url = request.getfixturevalue("postgres").new_database().replace(":", "+psycopg:", 1)
    insert = sa.text(
        "INSERT INTO customers (id, email, metadata, archived, created_at)"
        " VALUES ('cus_1', 'Zoë@Bücher.example', '{}', false, 0)"
    )
    with closing(Database(url)) as database, database.write() as tx:
        migrate.upgrade(tx, "0001")
        tx.execute(insert)
        migrate.upgrade(tx)
        (found,) = addresses.customers_at(tx, "ZOË@xn--bcher-kva.example")
    assert found.id == "cus_1"


def test_database_from_a_newer_release_is_refused(world):
    with world.context.database.write() as tx:
        tx.execute(sa.text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(ConfigError, match="newer Paycycle"):
        Database.open(world.context.settings.merchant_database_url)


def test_writers_that_read_first_wait_their_turn(world):
    id = world.post("/products", name="0")["id"]

    def count_up(_):
        # A database object each, as separate processes would have.
        with closing(Database(world.context.settings.merchant_database_url)) as database:
            for _ in range(25):
                with database.write() as tx:
                    product = tx.require(Product, id, lock=True)
                    product.name = str(int(product.name) + 1)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(count_up, range(4)))
    assert world.get(f"/products/{id}")["name"] == "100"


def test_commits_wait_for_the_disk(world, backend):
    query, expected = {
        "sqlite": ("PRAGMA synchronous", 2),
        "postgres": ("SHOW synchronous_commit", "on"),
    }[backend]
    with world.context.database.write() as tx:
        assert tx.execute(sa.text(query)).scalar() == expected


@pytest.mark.parametrize("kind", [Attempt, Intent, Payment])
def test_database_itself_refuses_a_second_charge_of_a_period(world, kind):
    world.active()
    world.go_to("2027-02-15")
    world.run("bill")
    with pytest.raises(sa.exc.IntegrityError), world.context.database.write() as tx:
        tx.add(replace(max(tx.find(kind), key=lambda record: record.id), id="twin"))


def test_change_and_its_event_are_stored_together_or_not_at_all(world):
    subscription = world.active()
    with world.without_table("events"):
        response = world.request("POST", f"/subscriptions/{subscription['id']}/pause")
    assert (response.status_code >= 500, world.status(subscription)) == (True, "active")


def test_pruning_removes_old_callbacks_deliveries_and_keys_but_no_payment(world):
    world.post("/webhook_endpoints", url=world.signer.url, event_types=["customer.*"])
    world.call("POST", "/products", {"name": "a"}, headers={"Idempotency-Key": "k"})
    world.active()
    world.deliver({"not": "understood"})
    world.run("webhooks")
    kept = (tables.idempotency_keys, tables.deliveries, tables.callbacks, tables.payments)
    counts = []
    for days in (1, 1, 29, 60, 3650):
        world.clock.time += days * 86400
        world.run("prune")
        with world.context.database.read() as tx:
            counts.append([tx.count(table) for table in kept])

    assert counts == [[1, 1, 3, 1], [0, 1, 3, 1], [0, 0, 3, 1], [0, 0, 1, 1], [0, 0, 1, 1]]


def test_plan_edit_locks_subscriptions_in_the_worker_s_order(world, backend):
    plan = world.plan()
    first, second = (world.active(plan)["id"] for _ in range(2))
    world.go_to("2027-02-15")
    world.call("PATCH", f"/subscriptions/{first}", {"metadata": {"now": "last in the table"}})
    edit = ("PATCH", f"/plans/{plan['id']}", {"grace_days": 9})
    waiting = sa.text("SELECT count(*) FROM pg_locks WHERE NOT granted")

    with ThreadPoolExecutor() as pool, world.context.database.write() as tx:
        tx.require(Subscription, first, lock=True)
        reply = pool.submit(world.request, *edit)
        wait_until(lambda: backend == "sqlite" or tx.execute(waiting).scalar())
        tx.require(Subscription, second, lock=True)

    assert reply.result().status_code == 200
