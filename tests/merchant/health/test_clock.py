"""A host whose clock is wrong does nothing that cannot be undone, and recovers when it is set."""

import threading
import time

import pytest

from merchant.app import create_app
from merchant.context import Context
from merchant.jobs.worker import Worker
from merchant.rules.alerts import AlertKind
from merchant.rules.calendar import HOUR, iso
from merchant.settings import Settings
from tests.merchant.stubs import DAY, DROP
from tests.merchant.world import key_of, on_both_databases
from tests.tools import wait_until


@pytest.fixture
def start(world, host_clock):
    """Starts the merchant afresh, on the host's clock as it is in production."""
    world.clock.time = int(time.time()) - 60

    def start(**env):
        world.context.close()
        world.env |= env
        world.context = Context.open(Settings.model_validate(world.env))
        world.context.gateway.retry_delays = ()
        world.app = create_app(world.context)

    start()
    return start


@on_both_databases
def test_a_year_ahead_ends_nothing_and_charges_nobody(world, start, host_clock, problems):
    leaving, staying = world.active(), world.active()
    world.call(
        "PATCH", f"/subscriptions/{leaving['id']}", {"cancel_at": iso(int(time.time()) + DAY)}
    )
    world.run()

    host_clock.ahead = 365 * DAY
    start()
    assert "clock is wrong" in world.run()["bill"]
    assert problems() == ["clock"]
    assert "is 365 days ahead of the gateway's" in world.alerts()[AlertKind.CLOCK_SKEW].message
    world.call("PATCH", f"/subscriptions/{leaving['id']}", {"metadata": {"a": "change"}})
    assert world.entitlements(staying)["has_access"]

    host_clock.ahead = 0
    start()
    world.run()
    assert (world.status(leaving), world.status(staying)) == ("active", "active")
    assert (len(world.signer.sent), problems(), world.alerts()) == (2, [], {})


def test_a_jump_is_noticed_between_two_calls_to_the_gateway(world, start, host_clock):
    subscription = world.active()
    world.run()
    world.gateway.intercept = lambda *_: DROP
    host_clock.ahead = 365 * DAY
    assert world.entitlements(subscription)["has_access"]
    assert "clock is wrong" in world.run()["timeline"]


def test_a_clock_that_has_leapt_is_doubted_while_the_gateway_cannot_be_asked(
    world, start, host_clock
):
    """A clock that is far out also finds the gateway's certificate expired."""
    world.run()
    host_clock.ahead = 365 * DAY
    world.gateway.intercept = lambda *_: DROP
    start()
    assert "clock is wrong" in world.run()["timeline"]
    assert "may be wrong" in world.alerts()[AlertKind.CLOCK_SKEW].message


def test_a_long_outage_of_the_gateway_casts_no_doubt_on_the_clock(world, start, host_clock):
    world.run()
    world.gateway.intercept = lambda *_: DROP
    for _ in range(4):
        host_clock.everywhere += HOUR / 2
        start()
        assert "timeline" not in world.run()
    assert AlertKind.CLOCK_SKEW not in world.alerts()


@on_both_databases
def test_timers_set_by_a_clock_that_was_ahead_recover_at_once(
    world, start, host_clock, problems, listener
):
    backend = listener(lambda request: (500, b""))
    world.post("/webhook_endpoints", url=backend.url, event_types=["customer.*"])
    host_clock.ahead = 8 * HOUR
    start(MERCHANT_MAX_CLOCK_SKEW="0")
    subscription = world.link()
    assert world.run() == {}

    host_clock.ahead, backend.answer = 0, lambda request: (200, b"")
    start()
    assert problems() == ["worker"]
    world.callback(world.gateway.approve(key_of(subscription)))
    with Worker(world.context, threading.Event()):
        wait_until(lambda: world.signer.sent and len(backend.requests) == 2 and not problems())


@pytest.mark.parametrize("ahead", [-200, 200])
def test_a_small_difference_holds_nothing(world, start, host_clock, ahead):
    host_clock.ahead = ahead
    assert (world.run(), world.alerts()) == ({}, {})


def test_the_test_clock_is_no_skew(world, start, tmp_path):
    (tmp_path / "clock").write_text(str(400 * DAY))
    start(MERCHANT_TEST_CLOCK=str(tmp_path / "clock"))
    assert (world.run(), world.alerts()) == ({}, {})
