"""What `doctor` suggests for a gateway's quirks, and what the worker notices without it."""

import json
import time
import tomllib
from pathlib import Path

import pytest

from merchant.rules.alerts import AlertKind
from tests.merchant.dialects.quirks import named
from tests.merchant.dialects.speaker import INIT, Speaker, profile_for
from tests.merchant.world import key_of


def with_history(world, quirks):
    """Two subscriptions, a payment and a failure, whose callbacks meet the built-in profile."""
    speaker = Speaker(world, quirks, profile_for(quirks))
    plan = world.plan()
    ids = [speaker.id_of(world.link(plan)) for _ in range(2)]
    for id, speaker.is_funded in zip(ids, (True, False), strict=True):
        speaker.approve(id)
        world.run("callbacks", "bill")
        speaker.mine()
        world.run("callbacks", "tracking")
    with world.context.database.write() as tx:
        tx.connection.exec_driver_sql("UPDATE callbacks SET status = 'waiting', retry_at = 0")
    world.restart(PAY_PROFILE=None)
    world.run("callbacks")


@pytest.mark.parametrize(
    ("name", "suggested"),
    [
        ("outcome beside", {"fields": {"billing": {"status": "billingStatus"}}}),
        (
            "a status field",
            {"fields": {k: {"status": f"{k}Result"} for k in ("register", "approve", "billing")}},
        ),
        ("an outcome on", {"fields": {kind: {"status": ""} for kind in ("register", "approve")}}),
        (
            "no failure reason",
            {"fields": {"billing": {"reason": ""}}, "failure": {"dun_without_reason": True}},
        ),
        ("subscriptions needs", {"extra": {"subscriptions": {"chainId": "$chain_id"}}}),
        ("no hash in rows", {"fields": {"subscriptions": {"tx_hash": ""}}}),
        ("userHash in", {"fields": {"subscriptions": {"user_hash": ""}}}),
        (
            "another name",
            {
                "fields": {
                    "subscriptions": {"next_pay_time": "nextBillingTime"},
                    "callbacks": {"next_pay_time": "dueAt"},
                }
            },
        ),
        ("nested", {"row": {"plan_id": "plan.id", "tx_hash": "lastCharge.hash"}}),
        ("callbacks with no", {"fields": {"callbacks": {"plan_id": ""}}}),
        ("no amount", {"fields": {"billing": {"amount": ""}}}),
        ("whole tokens", {"format": {"amounts": "tokens"}}),
        ("net of", {"callback": {"fee": "feeAmount"}}),
        ("hex IDs", {"format": {"ids": "text"}}),
        ("our user as", {"row": {"user_id": "uuid"}}),
        ("nulls", {"format": {"omits_nulls": True}}),
    ],
)
def test_doctor_suggests_the_keys(world, cli, name, suggested):
    with_history(world, named(name))
    report = json.loads(cli("doctor", "--json", code=1).stdout)
    assert tomllib.loads(report["profile"]) == suggested


def mismatch(world):
    world.run("profile")
    alert = world.alerts().get(AlertKind.PROFILE_MISMATCH)
    return alert and alert.message


def test_worker_finds_nothing_in_a_sound_setup(world):
    world.active(), world.active(), world.approved()
    assert mismatch(world) is None


def test_worker_notices_a_name_that_never_appears_until_it_is_corrected(world):
    world.restart(PAY_PROFILE=INIT)
    row = world.gateway.rows[key_of(world.active())]
    row["txId"] = row.pop("transferHash")
    assert "transferHash never appears, and txId looks like it" in mismatch(world)
    Path("p.toml").write_text('[row]\ntx_hash = "txId"')
    world.restart(PAY_PROFILE="p.toml")
    assert mismatch(world) is None


def test_worker_notices_status_numbers_with_other_meanings(world):
    Path("p.toml").write_text("[row_status]\napproved = [2]\nsigned = [0]")
    world.restart(PAY_PROFILE="p.toml")
    world.gateway.approve(key_of(world.link()))
    assert "its status reads as signed; see [row_status]" in mismatch(world)


def test_worker_notices_a_count_that_covers_one_page(world):
    def counted_by_page(request, answer):
        status, reply = answer(request)
        reply["data"]["count"] = len(reply["data"]["list"])
        return status, reply

    world.link(), world.link(), world.link()
    world.gateway.intercept = counted_by_page
    assert "count is not the total" in mismatch(world)


def test_worker_notices_the_time_zone(world):
    world.clock.time = int(time.time())
    Speaker(world, named("times in"), None).approve(key_of(world.link()))
    assert "fit +08:00; see format.time_zone" in mismatch(world)


def test_only_a_genuine_callback_can_raise_the_alert_about_signatures(world):
    callback = world.gateway.approve(key_of(world.link()))
    assert world.callback(callback, path="", secret="forged").status_code == 401
    assert world.alerts() == {}
    assert world.callback(callback, path="").status_code == 401
    assert "signs_path = false" in world.alerts()[AlertKind.PROFILE_MISMATCH].message
    assert (world.callback(callback).text, world.alerts()) == ("success", {})
