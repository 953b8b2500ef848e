"""A subscription's whole life against gateways that differ from the built-in profile.

The gateway calls every approved row chargeable and the contract takes every charge, so only the
merchant stands between the customer and a second one.
"""

import os
import random
import re

import pytest

from tests.merchant.dialects.quirks import QUIRKS, can_mix, named
from tests.merchant.dialects.speaker import INIT, Speaker, profile_for

MIXES = int(os.environ.get("DIALECT_MIXES", 12))
BILLING = ("callbacks", "tracking", "reconcile", "timeline", "bill")


def life(speaker, jobs):
    """After each stage, yields what went wrong in it, or None."""
    world = speaker.world

    def run():
        world.run(*jobs)
        if world.signer.pending:
            speaker.mine()
            world.run(*jobs)

    def expect(status, paid):
        found = world.status(subscription), len(world.history("payments"))
        return None if found == (status, paid) else f"{found}, not {(status, paid)}"

    customer = world.post("/customers")["id"]
    plan = world.plan(
        gateway_plan_id=speaker.plan_id if world.context.profile["format.ids"] == "text" else 7
    )
    for _ in range(2):  # the first link is abandoned
        world.clock.time += 3600
        body = {"plan_id": plan["id"], "customer_id": customer}
        if (reply := world.request("POST", "/subscriptions", body)).status_code != 201:
            yield reply.text
            return
    subscription = reply.json
    id = speaker.id_of(subscription)
    run()
    yield expect("pending", 0)
    speaker.approve(id)
    run()
    yield expect("active", 1)
    world.wait(days=32)
    run()
    yield expect("active", 2)
    speaker.is_funded = False
    world.wait(days=30)
    run()
    yield expect("past_due", 2)
    speaker.is_funded = True
    world.wait(days=1)
    run()
    yield expect("active", 3)
    reply = world.request("POST", f"/subscriptions/{subscription['id']}/unsubscribe_link", {})
    yield None if reply.status_code < 300 else reply.text
    speaker.revoke(id)
    world.wait(days=32)
    run()
    yield expect("cancelled", 3)


def assert_safe(speaker, periods):
    world = speaker.world
    payments, charges = world.history("payments"), world.gateway.charges
    assert len(payments) <= len(charges) <= periods
    assert not speaker.failed_hashes & {payment["tx_hash"] for payment in payments}


def assert_bills(speaker):
    assert list(life(speaker, BILLING)) == [None] * 7
    world = speaker.world
    world.run()
    assert speaker.alerts() == []
    assert_safe(speaker, 3)
    assert {payment["amount"] for payment in world.history("payments")} == {"29.99"}
    assert (len(world.gateway.charges), len(world.signer.sent)) == (3, 4)


def mix(seed):
    chance = random.Random(seed)
    while not can_mix(quirks := chance.sample(QUIRKS, chance.randint(1, 6))):
        pass
    return quirks


@pytest.mark.parametrize("quirk", QUIRKS, ids=repr)
def test_a_profile_alone_bills_it(world, quirk):
    assert_bills(Speaker(world, [quirk], profile_for([quirk])))


def test_paycycle_s_signer_gets_hex_ids_as_numbers_and_no_extra_field(world):
    quirks = named("hex IDs", "no hash anywhere", "signer needs", "userHash in")
    assert_bills(Speaker(world, quirks, profile_for(quirks), "paycycle"))
    (request, *_) = world.signer.calls("signSubscription")
    assert (request.values["subscriptionIds"], "planId" in request.values) == (["1002"], False)


@pytest.mark.parametrize(
    "habits",
    [
        (),
        ("our user as", "an outcome on", "no failure", "a link that", "no filter", "nulls"),
        ("userHash in", "no hash in rows", "one subscription", "nulls"),
    ],
)
def test_the_profile_that_init_writes_bills_the_default_and_the_house_style(world, habits):
    assert_bills(Speaker(world, named(*habits), INIT))


@pytest.mark.parametrize("seed", range(1000, 1000 + MIXES // 3))
def test_a_profile_alone_bills_a_mix(world, seed):
    assert_bills(Speaker(world, mix(seed), profile_for(mix(seed))))


@pytest.mark.parametrize("profile", [None, INIT], ids=["built-in", "init"])
@pytest.mark.parametrize("seed", range(MIXES))
def test_a_wrong_profile_is_safe_and_loud(world, seed, profile):
    quirks = mix(seed)
    speaker = Speaker(world, quirks, profile, "paycycle" if seed % 4 == 3 else "vendor")
    clues, has_gone_wrong = "|".join(filter(None, (each.clue for each in quirks))), False
    for problem, periods in zip(life(speaker, ()), (0, 1, 2, 2, 3, 3, 3), strict=False):
        assert_safe(speaker, periods)
        if problem and not has_gone_wrong:
            alerts = speaker.alerts()
            assert clues, (quirks, problem, alerts)
            assert any(re.search(clues, each) for each in alerts), (quirks, problem, alerts)
            has_gone_wrong = True
