"""What counts as proof of a charge or of a failure, where the gateway's fields may be misread."""

import pytest

from merchant.rules.alerts import AlertKind
from tests.merchant.dialects.quirks import named
from tests.merchant.dialects.speaker import INIT, Speaker, profile_for
from tests.merchant.stubs import DAY, PRICE, digest
from tests.merchant.world import key_of, on_both_databases

HASHLESS = "no hash in rows"


def speak(world, *names, right=True, signer="vendor"):
    quirks = named(*names)
    return Speaker(world, quirks, profile_for(quirks) if right else None, signer)


def billed(world, speaker, **plan):
    """A subscription whose first charge is with the signer."""
    subscription = world.link(world.plan(**plan))
    speaker.approve(key_of(subscription))
    world.run("callbacks", "bill")
    return subscription


def settle(world, speaker):
    speaker.mine()
    world.run("callbacks", "tracking", "reconcile")


def failure_without_hash(world, subscription):
    callback = world.gateway.decline(key_of(subscription), None, "insufficient balance")
    return {name: value for name, value in callback.items() if name != "transferHash"}


@on_both_databases
@pytest.mark.parametrize("interval", ["month", None])
def test_failure_that_reads_as_a_success_is_never_booked_and_is_dunned_once_read_right(
    world, cli, interval
):
    speaker = speak(world, "outcome beside", right=False)
    speaker.is_funded = False
    subscription = billed(world, speaker, interval_unit=interval)
    settle(world, speaker)
    assert (world.status(subscription), world.history("payments")) == ("pending", [])
    assert "status may not be a charge's outcome" in world.alerts()["profile_mismatch"].message
    assert "billingStatus" in world.alerts()["profile_mismatch"].message

    world.wait(seconds=3600)
    world.run("callbacks", "bill")
    assert "profile_mismatch" not in world.alerts()
    assert "see callback.status" in world.alerts()["callback_set_aside"].message
    assert len(world.signer.sent) == 1

    world.restart(PAY_PROFILE=profile_for(speaker.quirks))
    cli("callbacks", "replay")
    world.run("callbacks", "tracking")
    assert (world.read(subscription)["failure"], world.alerts()) == ("balance", {})


def test_doubted_callback_waits_for_a_list_that_lags_or_is_down(world):
    subscription = world.approved()
    world.run("bill")
    row = world.gateway.rows[key_of(subscription)]
    before = dict(row)
    (callback,) = world.land()
    after = dict(row)
    row.update(before)
    world.deliver(callback | {"nextPayTime": before["nextPayTime"]})
    assert (world.history("payments"), list(world.alerts())) == ([], ["profile_mismatch"])

    row.update(after)
    world.gateway.intercept = lambda *_: (503, b"")
    world.run("callbacks")
    assert world.history("payments") == []
    world.gateway.intercept = None
    world.run("callbacks")
    (payment,) = world.history("payments")
    assert (payment["amount_confirmed"], world.alerts()) == (True, {})


def test_callback_whose_time_has_moved_needs_no_call_to_the_gateway(world):
    world.approved()
    world.run("bill")
    world.gateway.requests.clear()
    world.deliver(*world.land())
    assert (len(world.history("payments")), world.gateway.requests) == (1, [])


def test_failed_pull_at_approval_is_not_booked_even_after_a_later_success(world):
    subscription = world.approved()
    id = key_of(subscription)
    misread = world.gateway.decline(id, digest("pull"), "") | {"status": 0, "amount": str(PRICE)}
    world.deliver(misread)
    world.collect()
    world.run("callbacks")
    assert len(world.history("payments")) == len(world.gateway.charges) == 1


def test_approval_s_hash_is_no_payment_under_a_wrong_time_zone(world):
    subscription = world.approved()
    row = world.gateway.rows[key_of(subscription)]
    row.update(transferHash=digest("approval"), nextPayTime=row["nextPayTime"] + 8 * 3600)
    world.run("reconcile")
    assert world.history("payments") == []


def test_row_with_a_hash_and_no_time_proves_nothing(world):
    speaker = speak(world, "nulls")
    subscription = billed(world, speaker)
    failed = world.signer.pending[0]["txHash"]
    world.gateway.rows[key_of(subscription)].update(transferHash=failed, nextPayTime=None)
    world.run("reconcile")
    assert world.history("payments") == []
    assert "row.next_pay_time" in world.alerts()["profile_mismatch"].message


def test_moved_time_settles_the_attempt_and_the_late_callback_confirms_its_amount(world):
    speaker = speak(world, HASHLESS)
    world.signer.intercept = lambda request, answer: (answer(request)[0], {"code": 1, "data": None})
    subscription = billed(world, speaker)
    (callback,) = world.land()
    world.run("reconcile", "tracking")
    assert [each["tx_hash"] for each in world.history("payments")] == [""]
    world.deliver(callback)
    (payment,) = world.history("payments")
    assert (payment["tx_hash"], payment["amount_confirmed"]) == (callback["transferHash"], True)
    assert world.status(subscription) == "active"


@pytest.mark.parametrize("days_after", [0, 40, 3000])
def test_revocation_that_rewrites_the_time_settles_no_attempt(world, days_after):
    speaker = speak(world, HASHLESS)
    subscription = billed(world, speaker)
    world.wait(days=3)
    world.gateway.revoke(key_of(subscription))
    world.gateway.rows[key_of(subscription)]["nextPayTime"] = world.clock.time + days_after * DAY
    world.run("reconcile")
    assert world.history("payments") == []


@pytest.mark.parametrize("renewal", [False, True])
def test_time_that_moved_with_no_charge_of_ours_is_neither_booked_nor_billed(world, renewal):
    speaker = speak(world, HASHLESS)
    subscription = world.link()
    speaker.approve(key_of(subscription))
    if renewal:
        world.run("callbacks", "bill")
        settle(world, speaker)
        world.wait(days=31)
    world.gateway.charge(key_of(subscription))
    world.run()
    assert len(world.history("payments")) == len(world.signer.sent) == renewal
    assert "moved to 2027-" in world.alerts()[AlertKind.NOT_BILLED].message


def test_repeat_of_a_failure_with_no_hash_does_not_free_the_next_attempt(world):
    speaker = speak(world)
    subscription = billed(world, speaker)
    failure = failure_without_hash(world, subscription)
    world.deliver(failure)
    world.run("tracking")
    assert world.read(subscription)["failure"] == "balance"

    world.act(subscription, "retry")
    world.run("bill")
    world.deliver(failure)
    world.wait(days=2)
    world.run("tracking", "bill")
    assert len(world.signer.sent) == 2
    assert AlertKind.OUTCOME_UNKNOWN in world.alerts()


def test_failure_with_no_hash_that_is_ours_is_retried_only_once_it_cannot_be_repeated(world):
    speaker = speak(world)
    subscription = billed(world, speaker)
    for attempts in (1, 2):
        world.deliver(failure_without_hash(world, subscription) | {"failReason": "paused"})
        world.run("tracking")
        world.wait(seconds=600)
        world.run("bill")
        assert len(world.signer.sent) == attempts
        world.wait(seconds=1200)
        world.run("bill")
        assert len(world.signer.sent) == attempts + 1


def test_failure_that_names_the_last_successful_charge_is_dunned(world):
    speaker = speak(world)
    subscription = billed(world, speaker)
    settle(world, speaker)
    world.wait(days=31)
    world.run("bill")
    last = world.gateway.rows[key_of(subscription)]["transferHash"]
    world.deliver(world.gateway.decline(key_of(subscription), last, "insufficient balance"))
    world.run("tracking")
    assert world.status(subscription) == "past_due"


@pytest.mark.parametrize("another_is_charged", [False, True])
def test_failure_with_no_reason_ends_nothing_unless_the_chain_works_for_others(
    world, another_is_charged
):
    speaker = speak(world, "no failure reason")
    subscription = billed(world, speaker)
    settle(world, speaker)
    world.wait(days=31)
    tried_on = []
    for day in range(12):
        speaker.is_funded = False
        world.run("bill")
        tried_on += [day] * len(world.signer.pending)
        settle(world, speaker)
        if another_is_charged and day == 1:
            speaker.is_funded = True
            billed(world, speaker)
            settle(world, speaker)
        world.wait(days=1)
    assert tried_on == [0, 1, 3, 7]
    assert "subscription.past_due" in world.events(subscription)
    outcome = world.status(subscription), world.read(subscription)["access"]["granted"]
    assert outcome == (("expired", False) if another_is_charged else ("past_due", True))


@pytest.mark.parametrize(
    ("route", "change", "said"),
    [
        ("/chargeable/list", {"userHash": digest("other")}, "userHash differs"),
        ("/chargeable/list", {"nextPayTime": 1700000000}, "an old next pay time"),
        ("/chargeable/list", {"isChargeableCurrentCycle": 1}, "does not list it as chargeable"),
        ("/subscribe/list", {"subscriptionId": 5, "subscriptionStatus": 1}, "has no row for it"),
    ],
)
def test_due_subscription_that_is_not_billed_says_why_until_it_is(world, route, change, said):
    def changed(request, answer):
        status, reply = answer(request)
        if request.path.endswith(route):
            reply["data"]["list"] = [row | change for row in reply["data"]["list"]]
        return status, reply

    world.approved()
    world.wait(seconds=3600)
    world.gateway.intercept = changed
    world.run("bill")
    assert (said in world.alerts()[AlertKind.NOT_BILLED].message, world.signer.sent) == (True, [])
    assert "not_billed" in world.app.test_client().get("/healthz/billing").json["problems"]
    world.gateway.intercept = None
    world.run("bill")
    assert (world.alerts(), len(world.signer.sent)) == ({}, 1)


def test_contract_with_a_longer_month_raises_no_alert(world):
    world.gateway.guarded, world.gateway.interval = True, 35 * DAY
    world.active()
    world.wait(days=33)
    world.run("bill")
    assert (world.alerts(), len(world.signer.sent)) == ({}, 1)


def test_text_id_is_not_sent_to_paycycle_s_signer(world):
    speaker = speak(world, "text IDs", signer="paycycle")
    speaker.approve(speaker.id_of(world.link()))
    world.run("callbacks", "bill")
    assert "use the vendor's signer" in world.alerts()[AlertKind.NOT_BILLED].message
    assert world.signer.sent == []


@pytest.mark.parametrize("interval", ["month", None])
def test_first_time_that_appears_settles_a_charge_that_had_none(world, interval):
    speaker = speak(world, HASHLESS)
    subscription = world.link(world.plan(interval_unit=interval))
    world.gateway.approve(key_of(subscription))
    world.gateway.rows[key_of(subscription)]["nextPayTime"] = 0
    world.run("reconcile", "bill", "reconcile")
    assert (len(world.signer.sent), world.history("payments")) == (1, [])
    settle(world, speaker)
    assert (world.status(subscription), len(world.history("payments"))) == ("active", 1)


def test_first_time_that_appears_and_is_still_due_settles_nothing(world):
    speak(world, HASHLESS)
    subscription = world.link()
    world.gateway.approve(key_of(subscription))
    row = world.gateway.rows[key_of(subscription)]
    row["nextPayTime"] = 0
    world.run("reconcile", "bill")
    world.wait(days=3)
    row["nextPayTime"] = world.clock.time
    world.run("reconcile")
    assert (len(world.signer.sent), world.history("payments")) == (1, [])


@pytest.mark.parametrize("guarded", [False, True])
def test_pull_at_approval_is_not_billed_again_where_a_missing_hash_reads_as_null(world, guarded):
    speaker = Speaker(world, named(HASHLESS), INIT)
    world.gateway.guarded = guarded
    subscription = world.link()
    speaker.approve(key_of(subscription))
    world.gateway.charge(key_of(subscription))
    world.run()
    assert world.signer.sent == []
    assert "row.tx_hash" in world.alerts()[AlertKind.NOT_BILLED].message


@pytest.mark.parametrize("names_hash", [True, False])
def test_failure_of_a_charge_that_the_list_showed_as_paid_is_alerted(world, names_hash):
    speaker = speak(world, HASHLESS)
    subscription = billed(world, speaker)
    id, tx_hash = key_of(subscription), world.signer.pending[0]["txHash"]
    world.gateway.rows[id]["nextPayTime"] += 30 * DAY  # this gateway moves it on a failure too
    world.run("reconcile")
    world.deliver(world.gateway.decline(id, tx_hash if names_hash else None, "no balance"))
    world.run()
    (payment,) = world.history("payments")
    message = world.alerts()[AlertKind.PROFILE_MISMATCH].message
    assert (payment["id"] in message, "row.next_pay_time" in message) == (True, True)


def test_late_failure_of_an_earlier_try_contradicts_no_payment(world):
    speaker = speak(world, HASHLESS)
    subscription = billed(world, speaker)
    world.signer.pending.clear()
    world.deliver(failure := failure_without_hash(world, subscription))
    world.run("tracking")
    world.act(subscription, "retry")
    world.run("bill")
    settle(world, speaker)
    world.deliver(failure)
    assert (world.status(subscription), world.alerts()) == ("active", {})


def test_user_hash_that_was_misread_stops_billing_only_until_the_profile_is_corrected(world):
    def other_hash(request, answer):
        status, reply = answer(request)
        if request.path.endswith("/subscribe/list"):
            other = {"userHash": digest("something else")}
            reply["data"]["list"] = [row | other for row in reply["data"]["list"]]
        return status, reply

    world.approved()
    world.gateway.intercept = other_hash
    world.run("reconcile", "bill")
    assert "userHash differs" in world.alerts()[AlertKind.NOT_BILLED].message
    world.restart(PAY_PROFILE=profile_for(named("userHash in")))
    world.collect()
    assert (len(world.history("payments")), world.alerts()) == (1, {})
