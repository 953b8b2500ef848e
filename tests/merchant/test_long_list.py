"""Reconciliation with a list that is too long to read every five minutes."""

import time

import pytest

from merchant.jobs.reconciliation import reconcile
from merchant.jobs.turn import Turn
from merchant.ops import importing, recovery
from merchant.rules.alerts import AlertKind
from merchant.storage import tables
from tests.merchant.world import key_of, on_both_databases

PAGES = 20  # read every ten minutes


@pytest.fixture
def long(world):
    world.gateway.page_size = 1
    world.subscriber = world.active()
    for number in range(PAGES - 1):
        world.gateway.add_row(7, 139, f"stranger {number}")
    world.run("reconcile")
    return world


def next_run(world, minutes=5):
    """The timed run, which `run-once` is not. Returns how many requests it made."""
    world.wait(seconds=60 * minutes)
    before = len(world.gateway.requests)
    reconcile(world.context, Turn())
    return len(world.gateway.requests) - before


def plan_of(world):
    return {"id": world.subscriber["plan_id"]}


def test_whole_list_is_read_at_a_pace_that_its_length_sets(long):
    assert [next_run(long) for _ in range(4)] == [0, PAGES, 0, PAGES]


def test_short_list_is_read_at_every_run(world):
    world.active()
    world.run("reconcile")
    assert next_run(world, minutes=0) == 1


def test_interval_that_is_set_applies_to_the_whole_list(long):
    long.restart(MERCHANT_RECONCILE_SECONDS="300")
    assert next_run(long) == PAGES


@on_both_databases
def test_approval_and_payment_are_found_at_the_next_run_by_one_request_each(long):
    subscription = long.link(plan_of(long))
    long.gateway.approve(key_of(subscription))
    assert next_run(long, minutes=1) == 1
    long.run("bill")
    long.land()
    assert next_run(long, minutes=1) == 1
    assert long.status(subscription) == "active"


def test_link_lapses_between_readings_of_the_whole_list(long):
    subscription = long.link(plan_of(long))
    next_run(long, minutes=29)
    assert next_run(long, minutes=2) == 1
    assert long.read(subscription)["end_reason"] == "link_lapsed"


def test_revocation_with_no_callback_is_found_with_the_whole_list(long):
    long.gateway.revoke(key_of(long.subscriber))
    next_run(long, minutes=10)
    assert long.read(long.subscriber)["end_reason"] == "revoked"


def test_whole_list_is_read_when_that_takes_fewer_requests(long):
    long.gateway.page_size = 500
    for _ in range(PAGES):
        long.link(plan_of(long))
    assert next_run(long) == 1


def test_gateway_that_ignores_the_filter_is_read_only_once(long):
    links = [long.link(plan_of(long)) for _ in range(3)]
    for link in links:
        long.gateway.approve(key_of(link))

    def ignore_the_filter(request, answer):
        data = long.gateway._page(list(long.gateway.rows.values()), request.values)
        return 200, {"code": 200, "data": data}

    long.gateway.intercept = ignore_the_filter
    assert next_run(long) == PAGES + 3
    assert {long.read(link)["authorization"]["status"] for link in links} == {"approved"}


def test_row_that_contradicts_our_records_is_read_until_it_agrees(long):
    row = long.gateway.rows[key_of(long.subscriber)]
    row["planId"] = 8
    long.run("reconcile")
    assert AlertKind.ROW_MISMATCH in long.alerts()
    row["planId"] = 7
    assert (next_run(long), long.alerts()) == (1, {})


def test_whole_list_is_read_while_a_row_is_unreadable(long):
    row = long.gateway.rows[key_of(long.subscriber)]
    row["subscriptionStatus"] = 99
    long.run("reconcile")
    row["subscriptionStatus"] = 0
    assert (next_run(long), long.alerts()) == (PAGES, {})


def test_whole_list_is_read_after_an_outage(long):
    with long.context.database.write() as tx:
        tx.execute(tables.jobs.update().values(finished_at=time.time() - 601))
    assert next_run(long) == PAGES


def test_whole_list_is_read_after_a_restore(long):
    with long.context.database.write() as tx:
        recovery.mark_restored(tx, long.clock.now())
    assert next_run(long) == PAGES


def test_whole_list_is_read_after_an_import(long):
    list(importing.run(long.context, importing.Options()))
    assert next_run(long) == PAGES
