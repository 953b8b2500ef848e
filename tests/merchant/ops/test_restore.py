"""The stub gateway calls every row chargeable, so only our own records prevent a second charge."""

import json
import shutil
import sqlite3
import stat
import threading
from contextlib import closing
from pathlib import Path

import pytest

from merchant.rules.alerts import AlertKind
from merchant.storage import tables
from sandbox.shop import Shop
from sandbox.stack import Stack
from tests.merchant.stubs import DAY
from tests.merchant.world import key_of, on_both_databases
from tests.tools import wait_until


@pytest.fixture
def restore(world, cli, backend, request):
    """Loses the database and restores `backup.db`. The backend's webhooks go to `events.jsonl`."""

    def run():
        events = "".join(json.dumps(event) + "\n" for event in world.history("events")[::-1])
        Path("events.jsonl").write_text(events)
        world.context.database.close()
        if backend == "postgres":
            world.env["MERCHANT_DATABASE_URL"] = request.getfixturevalue("postgres").new_database()
        cli("restore", "backup.db")
        world.restart()

    return run


@on_both_databases
def test_later_charge_is_found_and_not_repeated(world, cli, restore):
    subscription = world.active()
    assert cli("backup", "backup.db").stderr == ""
    assert (world.alerts(), stat.S_IMODE(Path("backup.db").stat().st_mode)) == ({}, 0o600)
    world.wait(days=32)
    world.collect()
    paid_through = world.read(subscription)["paid_through"]
    restore()
    world.collect()
    assert AlertKind.BILLING_HELD in world.alerts()
    assert "with 0 due now" in cli("billing", "release", input="n\n", code=1).stdout
    assert AlertKind.BILLING_HELD in world.alerts()
    cli("billing", "release", "--yes")
    world.collect()
    assert (len(world.gateway.charges), world.alerts()) == (2, {})
    assert world.read(subscription)["paid_through"] == paid_through


def test_backup_taken_in_mid_charge_and_restored_a_period_later(world, cli, restore):
    subscription = world.active()
    world.wait(days=32)
    world.run("bill")
    cli("backup", "backup.db")
    world.deliver(*world.land())
    world.wait(days=31)
    world.collect()
    paid_through = world.read(subscription)["paid_through"]
    restore()
    cli("billing", "release", "--yes")
    world.collect()
    assert len(world.gateway.charges) == 3
    assert world.read(subscription)["paid_through"] == paid_through


def test_release_waits_for_a_charge_that_the_backup_never_saw(world, cli, restore):
    id = key_of(world.approved())
    cli("backup", "backup.db")
    world.run("bill")
    restore()
    (batch,) = world.signer.pending
    world.signer.chains = [{"chainId": 139, "openBatches": 1}]
    assert "open batches on chain 139" in cli("billing", "release", "--yes", code=1).stderr
    world.signer.finish(batch)
    last = {"txHash": batch["txHash"], "subscriptionIds": [id]}
    world.signer.chains = [{"chainId": 139, "openBatches": 0, "lastCharge": last}]
    assert "does not show the charge" in cli("billing", "release", "--yes", code=1).stderr
    world.gateway.charge(id, batch["txHash"])
    cli("billing", "release", "--yes")
    world.collect()
    assert world.signer.sent == [id]


def test_not_even_force_releases_without_the_gateway(world, cli):
    cli("billing", "hold", "--restored")
    cli("billing", "hold", "--reason", "a second hold must not weaken the first")
    world.gateway.intercept = lambda *_: (401, {"code": 401})
    assert "reconciliation failed" in cli("billing", "release", "--yes", "--force", code=1).stderr
    world.gateway.intercept, world.signer.chains = None, [{"chainId": 139, "openBatches": 1}]
    cli("billing", "release", "--yes", "--force")
    assert AlertKind.BILLING_HELD not in world.alerts()


def test_stops_made_only_at_the_merchant_come_back_from_the_backend_s_events(world, cli, restore):
    plan = world.plan()
    cancelled, paused, ending, scheduled, returned, early = (world.active(plan) for _ in range(6))
    world.act(early, "cancel")
    world.act(early, "reactivate")
    cli("backup", "backup.db")
    world.act(cancelled, "cancel")
    world.act(paused, "pause")
    world.call("PATCH", f"/subscriptions/{ending['id']}", {"auto_renew": False})
    world.call("PATCH", f"/subscriptions/{scheduled['id']}", {"cancel_at": "2027-02-01T00:00Z"})
    world.act(returned, "cancel")
    world.act(returned, "reactivate")
    restore()
    world.run()
    assert world.status(cancelled) == "active"  # the gateway knows nothing of it
    world.call("PATCH", f"/subscriptions/{cancelled['id']}", {"metadata": {"a": 1}})
    with Path("events.jsonl").open("a") as file:
        file.write(json.dumps(world.history("events", cancelled)[-1]))
    assert "changed: 4" in cli("billing", "repeat-stops", "events.jsonl").stdout
    assert "changed: 0" in cli("billing", "repeat-stops", "events.jsonl").stdout
    cli("billing", "release", "--yes")
    world.wait(days=32)
    world.collect()
    assert sorted(world.signer.sent[6:]) == [key_of(returned), key_of(early)]
    assert "not on hold" in cli("billing", "repeat-stops", "events.jsonl", code=1).stderr


def test_events_file_with_a_bad_line_changes_nothing(world, cli, restore):
    subscription = world.active()
    cli("backup", "backup.db")
    world.act(subscription, "cancel")
    restore()
    lines = [*Path("events.jsonl").read_text().splitlines(), '{"type": "subscription.updated"}']
    Path("events.jsonl").write_text("\n".join(lines))
    assert f"line {len(lines)} " in cli("billing", "repeat-stops", "events.jsonl", code=1).stderr
    assert world.status(subscription) == "active"


def test_wallet_changed_after_the_backup_is_billed_once_on_the_new_one(world, cli, restore):
    old = key_of(subscription := world.active())
    cli("backup", "backup.db")
    world.act(subscription, "payment_link")
    world.deliver(world.gateway.approve(new := old + 1))
    restore()
    assert subscription["id"] in cli("billing", "release", "--yes", code=1).stderr
    assert f"skipped {new}" in cli("import", code=1).stdout
    assert "replaced it" in cli("billing", "repeat-stops", "events.jsonl").stdout
    assert "0 due now" in cli("import").stdout
    cli("billing", "release", "--yes")
    world.collect()
    assert world.signer.sent == [old]
    world.wait(days=32)
    world.collect()
    assert world.signer.sent == [old, new]


def test_runbook_s_import_takes_only_the_new_one_and_its_customer_is_mended(world, cli, restore):
    plan = world.plan()
    world.gateway.approve(world.gateway.add_row(7, 139, "left alone"))
    cli("backup", "backup.db")
    old = world.post("/customers", external_id="alice")["id"]
    id = key_of(world.active(plan, customer_id=old))
    restore()
    events = map(json.loads, Path("events.jsonl").read_text().splitlines())
    (saved,) = [each["data"] for each in events if each["type"] == "customer.created"]
    assert (saved["id"], saved["external_id"]) == (old, "alice")
    assert f"user {old}" in cli("import", "--dry-run").stdout
    cli("import", "--only", id)
    (customer,) = world.get("/customers", external_id=old)["data"]
    twin = world.post("/customers", external_id="alice")
    world.call("PATCH", f"/customers/{twin['id']}", {"external_id": None})
    world.call("PATCH", f"/customers/{customer['id']}", {"external_id": "alice"})
    assert world.get("/customers", external_id="alice")["data"][0]["id"] == customer["id"]
    cli("billing", "release", "--yes")
    world.wait(days=32)
    world.collect()
    assert world.signer.sent == [id, id]


def test_one_made_and_cancelled_after_the_backup_is_not_revived(world, cli, restore):
    plan = world.plan()
    cli("backup", "backup.db")
    world.act(world.active(plan), "cancel")
    restore()
    cli("import")
    cli("billing", "repeat-stops", "events.jsonl")
    cli("billing", "release", "--yes")
    world.wait(days=32)
    world.collect()
    assert len(world.signer.sent) == 1


@on_both_databases
def test_backup_is_one_moment_while_writes_go_on(world, cli):
    stop = threading.Event()

    def write():
        while not stop.is_set():
            world.post("/customers")  # one transaction, with its event

    writer = threading.Thread(target=write)
    writer.start()
    try:
        wait_until(lambda: world.history("customers"))
        cli("backup", "backup.db")
    finally:
        stop.set()
        writer.join()
    with closing(sqlite3.connect("backup.db")) as copy:
        (customers,) = copy.execute("SELECT count(*) FROM customers").fetchone()
        events = copy.execute("SELECT count(*) FROM events WHERE type = 'customer.created'")
        assert 0 < customers == events.fetchone()[0]
    assert [path.name for path in Path().glob("*backup*")] == ["backup.db"]


def test_log_left_by_a_crash_goes_with_the_database_that_is_replaced(world, cli):
    cli("backup", "backup.db")
    world.post("/customers")
    for suffix in ("", "-wal"):
        shutil.copy(f"merchant.db{suffix}", f"crashed.db{suffix}")
    world.env["MERCHANT_DATABASE_URL"] = "sqlite:///crashed.db"
    kept = cli("restore", "backup.db").stdout.split(".\n")[0].rpartition(" ")[2]
    world.restart()
    assert (world.history("customers"), list(world.alerts())) == ([], [AlertKind.BILLING_HELD])
    world.restart(MERCHANT_DATABASE_URL=f"sqlite:///{kept}")
    with world.context.database.read() as tx:
        assert tx.count(tables.customers) == 1


def test_refusals_leave_the_database_alone(world, cli):
    customer = world.post("/customers")
    cli("backup", "backup.db")
    assert "exists" in cli("backup", "backup.db", code=1).stderr
    assert "is in use" in cli("restore", "backup.db", code=1).stderr
    world.context.database.close()
    Path("cut.db").write_bytes(Path("backup.db").read_bytes()[:30_000])
    Path("empty.db").touch()
    refusals = {
        "cut.db": "cannot copy",
        "empty.db": "not a database of",
        "absent.db": "there is no file",
        "merchant.db": "the database itself",
    }
    for name, message in refusals.items():
        assert message in cli("restore", name, code=1).stderr
    assert (world.history("customers"), world.alerts()) == ([customer], {})


def test_restore_by_copying_the_file_on_a_contract_that_would_charge_twice(command):
    with Stack(mode="unguarded") as stack:
        shop, merchant = Shop(stack), stack.merchant

        def run(*arguments, **options):
            return command(*arguments, "--env-file", merchant.env_file, **options)

        def charges():
            events = stack.networks["evm"].billing.events()
            return sorted(each.subscription_id for each in events if each.name == "Charged")

        plan = shop.create_plan("evm", "10")
        stays, revokes, cancels = (shop.subscribe(plan, f"wallet-{n}") for n in range(3))
        shop.settle()
        run("backup", "backup.db")

        shop.post(f"/subscriptions/{cancels['id']}/cancel")
        stack.advance(32 * DAY)
        shop.settle()
        shop.unsubscribe(revokes)
        shop.settle()
        events = "".join(json.dumps(event) + "\n" for event in shop.list_all("/events"))
        Path("events.jsonl").write_text(events)
        # The next renewal lands while the gateway lags, and the merchant dies before it is told.
        stack.gateway.lagging = True
        stack.advance(31 * DAY)
        expected = sorted(map(key_of, [*[stays] * 3, *[revokes] * 2, cancels]))
        wait_until(lambda: charges() == expected)
        merchant.kill()

        for part in stack.directory.glob("merchant.db*"):
            part.unlink()
        shutil.copy("backup.db", stack.directory / "merchant.db")
        merchant.start()
        assert json.loads(run("billing", "status", "--json").stdout)["held"]
        run("billing", "repeat-stops", "events.jsonl")
        wait_until(lambda: "does not show" in run("billing", "release", "--yes", code=1).stderr)
        stack.gateway.callbacks.hook = lambda callback: []
        stack.gateway.lagging = False
        stack.advance(0)
        run("billing", "release", "--yes")
        run("run-once")
        assert charges() == expected
        statuses = [shop.get(f"/subscriptions/{s['id']}")["status"] for s in (stays, revokes)]
        assert statuses == ["active", "cancelled"]

        # A row does not date its charge, so the customer may have gained a period. No more.
        stack.advance(62 * DAY)
        wait_until(lambda: len(charges()) > len(expected))
        run("run-once")
        assert charges() == sorted([*expected, key_of(stays)])
