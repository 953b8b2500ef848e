"""A charge that keeps failing for a reason that is neither balance nor allowance."""

import pytest

from merchant.rules.alerts import AlertKind
from tests.merchant.stories import access
from tests.merchant.stubs import DAY
from tests.merchant.world import at, key_of

BLACKLISTED = "account is blacklisted"


def keep_failing(world, subscription, until, reason=BLACKLISTED):
    """Make each try when it is allowed, and return the times of those that were sent."""
    tries, key = [], key_of(subscription)
    while world.clock.time < at(until):
        sent = world.signer.sent.count(key)
        world.collect({key: reason})
        tries += [world.clock.time] * (world.signer.sent.count(key) - sent)
        since_due = world.clock.time - at("2027-02-15")
        world.wait(seconds=min(max(since_due, 60), DAY - since_due % DAY))
    return tries


@pytest.mark.parametrize(("backend", "reason"), [("sqlite", ""), ("postgres", BLACKLISTED)])
def test_payer_who_fails_while_others_are_charged_is_dunned(world, reason):
    failing, _ = world.active(), world.active()
    world.go_to("2027-02-15")
    keep_failing(world, failing, "2027-02-16", reason)
    now = world.read(failing)
    assert (now["status"], now["failure"]) == ("past_due", "unexplained")
    assert access(world, failing) == "2027-02-18"
    assert {"payment_intent.failed", "subscription.past_due"} <= set(world.events(failing))

    assert len(keep_failing(world, failing, "2027-02-25", reason)) == 3
    assert world.read(failing)["end_reason"] == "unpaid"


def test_with_nobody_else_charged_tries_thin_out_and_nothing_expires(world):
    failing = world.active()
    world.go_to("2027-02-15")
    keep_failing(world, failing, "2027-02-20")
    assert len(keep_failing(world, failing, "2027-02-28")) == 8
    assert (world.status(failing), access(world, failing)) == ("active", "2027-03-01")
    assert AlertKind.CHARGE_FAILED in world.alerts()

    keep_failing(world, failing, "2027-03-01")
    assert (world.status(failing), access(world, failing)) == ("past_due", None)
    assert "subscription.past_due" in world.events(failing)
    assert len(keep_failing(world, failing, "2027-03-13")) in (11, 12)
    assert world.status(failing) == "past_due"

    world.collect()
    assert (world.status(failing), access(world, failing)) == ("active", "2027-03-15")


@pytest.mark.parametrize(("reason", "status"), [(BLACKLISTED, "expired"), (None, "active")])
def test_once_another_is_charged_the_next_try_decides(world, reason, status):
    failing = world.active(world.plan(max_wait_days=2, retry_days=[1], grace_days=1))
    world.go_to("2027-02-15")
    keep_failing(world, failing, "2027-02-22")
    world.approved()
    world.collect({key_of(failing): BLACKLISTED})
    assert world.status(failing) == "past_due"
    keep_failing(world, failing, "2027-02-24", reason)
    assert world.status(failing) == status


def test_charges_on_another_chain_or_before_the_trouble_blame_nobody(world):
    failing = world.active()
    world.active(world.plan(chain_id=136, chain_family="tvm"))
    world.go_to("2027-02-14")
    world.active()
    world.go_to("2027-02-15")
    keep_failing(world, failing, "2027-02-17")
    assert world.status(failing) == "active"


@pytest.mark.parametrize("reason", ["not judged, because the node is behind", "just charged"])
def test_signer_s_own_reasons_never_count_against_a_payer(world, reason):
    skipped, _ = world.active(), world.active()
    world.signer.skip[key_of(skipped)] = reason
    world.go_to("2027-02-15")
    keep_failing(world, skipped, "2027-02-17")
    world.go_to("2027-03-10")
    assert world.status(skipped) == "active"
