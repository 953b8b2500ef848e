"""Recurring revenue over time, churn and recoveries."""

import re
from importlib import import_module

import sqlalchemy as sa
from alembic.migration import MigrationContext
from alembic.operations import Operations

from merchant.storage import controls, tables, tallies
from tests.merchant import stories
from tests.merchant.web.visitor import portal_url
from tests.merchant.world import key_of, on_both_databases


def table_row(page, name):
    """Revenue, churn, our cancels and recovered, for the span that starts then."""
    return re.search(rf" {name} (\S+ \S+ \S+ \S+)", page.section("trend").partition("From")[2])[1]


@on_both_databases
def test_revenue_follows_starts_pauses_plan_changes_and_ends(world, operator):
    first, second = world.active(), world.active()
    world.wait(days=1)
    world.act(first, "pause")
    world.wait(days=1)
    world.act(first, "resume")
    world.act(second, "items", plan_id=world.plan(amount="100")["id"], retain_renewal_time=True)
    stories.approve_newest_link(world)
    world.wait(days=1)
    world.call("PATCH", f"/subscriptions/{first['id']}", {"auto_renew": False})
    page = operator.open("/admin")
    revenue = [table_row(page, f"{day} Jan").split()[0] for day in range(14, 19)]
    assert revenue == ["0.00", "59.98", "29.99", "129.99", "100.00"]
    assert "Up 100.00 USDT in 30 days" in page.section("trend")


@on_both_databases
def test_churn_is_told_from_our_own_cancels(world, operator, customer):
    plan = world.plan(retry_days=[1], grace_days=0)
    left, unpaid, by_staff, by_key, _ = (world.active(plan) for _ in range(5))
    world.act(world.approved(world.plan(trial_days=90)), "cancel")  # it never paid
    world.act(world.active(world.plan(interval_unit=None)), "cancel")  # it would never renew
    customer.open(f"{portal_url(world, left)}/{left['id']}/cancel").press("Cancel subscription")
    operator.subscription(by_staff).press("Cancel subscription")
    world.act(by_key, "cancel")
    world.go_to("2027-02-15")
    for _ in range(2):
        world.collect({key_of(unpaid): stories.DRY})
        world.wait(days=1)
    page = operator.open("/admin", range="13w")
    assert "40.0% 2 subscriptions, worth 59.98 USDT a month" in page.section("churn")
    assert page.section("churn").endswith("Cancelled by the customer 1 Expired unpaid 1")
    assert page.section("own-cancels").endswith("By staff 1 Through the API 1 As scheduled 0")
    assert table_row(page, "11 Jan") == "59.98 1 2 0.00"


def test_one_who_comes_back_has_not_churned(world, operator, customer):
    subscription = world.active()
    url = f"{portal_url(world, subscription)}/{subscription['id']}/cancel"
    customer.open(url).press("Cancel subscription")
    assert "100.0%" in operator.open("/admin").section("churn")
    world.act(subscription, "reactivate")
    assert "0.0% 0 subscriptions" in operator.open("/admin").section("churn")


def test_a_payment_is_recovered_only_after_a_decline(world, operator):
    subscription = stories.past_due(world)
    assert "0.00 USDT 0 payments" in operator.open("/admin").section("recovered")
    world.wait(days=1)
    world.collect()
    assert "Recovered after a decline" in operator.subscription(subscription).section("timeline")
    world.go_to("2027-03-16")
    world.collect()
    assert "29.99 USDT 1 payment " in operator.open("/admin").section("recovered")


def test_a_failure_that_may_be_ours_is_no_decline_to_recover_from(world, operator):
    subscription = stories.past_due(world, "paused", max_wait_days=1)
    for _ in range(2):
        world.wait(days=1)
        world.collect({key_of(subscription): "paused"})
    assert world.status(subscription) == "past_due"
    world.wait(days=3)
    world.collect()
    assert world.status(subscription) == "active"
    assert "0.00 USDT 0 payments" in operator.open("/admin").section("recovered")


@on_both_databases
def test_a_tally_changes_no_figure(world, operator, monkeypatch):
    def figures():
        pages = [operator.open("/admin", range=each) for each in ("30d", "12m")]
        return [page.section(id) for page in pages for id in ("collected", "trend")]

    monkeypatch.setattr(tallies, "WORTHWHILE_ROWS", 0)
    world.active()
    world.wait(days=20)
    world.act(world.active(), "pause")
    world.wait(days=2)
    world.active()
    world.run("tally")
    world.wait(days=1)
    world.approved()
    world.collect(amount=31_000_000)
    tallied = figures()
    with world.context.database.write() as tx:
        for rows in tallies.ALL:
            assert controls.get(tx, rows.control)["plans"]
            tallies.forget(tx, rows)
    assert figures() == tallied
    assert tallied[0].endswith("120.97 USDT 4 payments")


def test_days_that_are_tallied_are_not_counted_again(world, operator, monkeypatch):
    monkeypatch.setattr(tallies, "WORTHWHILE_ROWS", 0)
    world.active()
    world.wait(days=2)
    world.run("tally")
    with world.context.database.write() as tx:
        tx.execute(sa.update(tables.payments).values(created_at=0))
    assert operator.open("/admin").section("collected").endswith("1 payment")


@on_both_databases
def test_an_upgrade_works_out_the_trends_of_earlier_history(world, operator, monkeypatch):
    def figures():
        page = operator.open("/admin", range="13w")
        return [page.section(id) for id in ("trend", "churn", "recovered")]

    stories.past_due(world)
    world.wait(days=1)
    world.collect()
    unpaid = world.active(world.plan(retry_days=[1], grace_days=0, interval_unit="week"))
    world.act(world.link(), "cancel")
    for days in (7, 1):
        world.wait(days=days)
        world.collect({key_of(unpaid): stories.DRY})
    as_recorded = figures()
    assert "Expired unpaid 1" in as_recorded[1]
    assert "1 payment " in as_recorded[2]

    migration = import_module("merchant.storage.migrations.versions.0010_movements")
    monkeypatch.setattr(migration, "CHUNK", 2)
    with world.context.database.engine.begin() as connection:
        tables.movements.drop(connection)
        with Operations.context(MigrationContext.configure(connection)):
            migration.upgrade()
    assert figures() == as_recorded
