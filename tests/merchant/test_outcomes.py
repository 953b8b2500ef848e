"""Promises 5 and 6: unknown is a state, and our fault is not the customer's."""

import pytest

from merchant.jobs import tracking
from merchant.rules.alerts import AlertKind
from merchant.rules.errors import NotAllowed
from tests.merchant import stubs
from tests.merchant.stubs import DROP
from tests.merchant.world import key_of, on_both_databases

pytestmark = on_both_databases


def attempts(world, subscription):
    return world.history("payment_intents", subscription)[-1]["attempts"]


def statuses(world, subscription):
    return [attempt["status"] for attempt in attempts(world, subscription)]


def answer_posts(world, reply, *, takes_effect=False):
    def intercept(request, answer):
        if request.method == "POST":
            if takes_effect:
                answer(request)
            return reply
        return None

    world.signer.intercept = intercept


def due_renewals(world, count=1, **env):
    plan = world.plan()
    subscriptions = [world.approved(plan) for _ in range(count)]
    world.collect()
    world.restart(**env)
    world.go_to("2027-02-15")
    world.signer.sent.clear()
    return subscriptions


def test_unanswered_request_that_was_signed_is_followed_not_repeated(world):
    subscription = world.approved()
    answer_posts(world, DROP, takes_effect=True)
    world.run()
    world.signer.intercept = None
    world.run()

    assert statuses(world, subscription) == ["sent"]
    assert len(world.signer.sent) == 1


def test_unanswered_request_is_voided_before_it_is_claimed_afresh(world):
    subscription = world.approved()
    world.signer.intercept = lambda request, _: None if request.path == "/healthz" else DROP
    world.run()
    world.wait(days=3)
    world.run()
    assert statuses(world, subscription) == ["claimed"]  # nobody knows, so nothing is repeated

    world.signer.intercept = None
    world.run()
    assert statuses(world, subscription) == ["voided", "sent"]
    delayed_copy = world.signer.calls("signSubscription")[0]
    assert world.signer.answer(delayed_copy)[0] == 409
    assert len(world.signer.sent) == 1


def test_voided_request_is_not_claimed_again_after_a_cancel(world):
    subscription = world.approved()
    answer_posts(world, DROP)
    world.run()
    world.act(subscription, "cancel")
    world.signer.intercept = None
    world.run()
    assert (statuses(world, subscription), world.signer.sent) == (["voided"], [])


def test_signer_that_is_down_leaves_no_attempts_and_raises_an_alert(world):
    (subscription,) = due_renewals(world)
    world.signer.stop()
    world.run()
    assert (attempts(world, subscription), world.status(subscription)) == ([], "active")
    assert AlertKind.SIGNER_ERROR in world.alerts()

    world.signer.start()
    world.run()
    assert (len(world.signer.sent), world.alerts()) == (1, {})


@pytest.mark.parametrize("status", [400, 503])
def test_refusal_backs_off_and_never_starts_dunning(world, status):
    (subscription,) = due_renewals(world)
    answer_posts(world, (status, {"code": 0, "msg": "insufficient balance for gas"}))
    for seconds, tries in [(0, 1), (59, 1), (1, 2), (119, 2), (1, 3)]:
        world.wait(seconds=seconds)
        world.run()
        assert len(attempts(world, subscription)) == tries

    assert world.status(subscription) == "active"
    assert world.entitlements(subscription)["has_access"]
    assert "for gas" in world.alerts()[AlertKind.CHARGE_FAILED].message
    world.signer.intercept = None
    world.wait(seconds=240)
    world.collect()
    assert world.alerts() == {}


@pytest.mark.parametrize(
    ("reason", "status", "failure"),
    [
        ("ERC20: transfer amount exceeds balance", "past_due", "balance"),
        ("ERC20InsufficientAllowance(0x1, 0, 5)", "past_due", "allowance"),
        ("paused", "active", None),
        ("insufficient funds for gas * price + value", "active", None),
        ("", "active", None),
    ],
)
@pytest.mark.parametrize("found_in", ["simulation", "logs"])
def test_only_balance_and_allowance_count_against_the_customer(
    world, reason, status, failure, found_in
):
    failing, healthy = due_renewals(world, 2)
    if found_in == "simulation":
        world.signer.skip[key_of(failing)] = reason
    world.collect({key_of(failing): reason})

    now = world.read(failing)
    assert (now["status"], now["failure"]) == (status, failure)
    assert (AlertKind.CHARGE_FAILED in world.alerts()) == (failure is None)
    assert world.read(healthy)["paid_through"] == "2027-03-15T00:00:00Z"


def test_revert_of_a_whole_batch_blames_nobody(world):
    both = due_renewals(world, 2)
    world.run("bill")
    batch = world.signer.pending[0]
    reason = "insufficient balance"
    world.deliver(*(world.gateway.decline(key_of(each), batch["txHash"], reason) for each in both))
    world.run("tracking")
    assert statuses(world, both[0]) == ["sent"]  # the signer has not called it final

    world.signer.finish(batch, "reverted", result="failed")
    world.run("tracking")
    assert [(world.status(each), statuses(world, each)) for each in both] == [
        ("active", ["failed"])
    ] * 2


def test_failure_under_a_bumped_hash_finds_its_attempt(world):
    (subscription,) = due_renewals(world)
    world.run("bill")
    batch, bumped = world.signer.pending[0], stubs.digest("bumped")
    world.deliver(world.gateway.decline(key_of(subscription), bumped, "insufficient balance"))
    batch.update(txHash=bumped, hashes=[batch["txHash"], bumped])
    world.signer.finish(batch, result="unknown")
    world.run()
    world.run()
    assert world.status(subscription) == "past_due"


def test_batch_above_the_signer_s_limit_is_split_in_the_same_run(world):
    keys = [key_of(each) for each in due_renewals(world, 5)]

    def at_most_two(request, answer):
        if request.method == "POST" and len(request.values["userHashs"]) > 2:
            return 413, {"code": 0, "msg": "too many", "data": {"batchSize": 2}}
        return None

    world.signer.intercept = at_most_two
    world.run("bill")
    assert sorted(world.signer.sent) == keys


def test_signer_that_lost_its_journal_releases_nothing(world):
    (subscription,) = due_renewals(world)
    world.run()
    world.signer.batches.clear()
    world.wait(days=2)
    world.run()
    assert (statuses(world, subscription), len(world.signer.sent)) == (["unknown"], 1)


@pytest.mark.parametrize(("finished", "code"), [(False, "batch_in_flight"), (True, "batch_mined")])
def test_operator_cannot_release_what_may_still_land_or_has(world, finished, code):
    (subscription,) = due_renewals(world)
    world.run()
    if finished:
        world.signer.finish(world.signer.pending[0])
        world.run("tracking")
    with pytest.raises(NotAllowed) as refusal:
        tracking.release(world.context, attempts(world, subscription)[0]["request_id"])
    assert refusal.value.code == code


def test_low_gas_at_the_signer_is_an_alert_until_it_is_funded(world):
    warning = {"kind": "low_balance", "message": "fund 0xabc"}
    world.signer.chains = [{"chainId": 139, "alerts": [warning]}]
    world.run()
    assert world.alerts()[AlertKind.LOW_GAS].message == "fund 0xabc"
    assert world.history("events", type="operator.alert")[0]["data"]["kind"] == "low_gas"

    world.signer.chains = [{"chainId": 139, "alerts": []}]
    world.run()
    assert world.alerts() == {}


UNCLEAR = [
    DROP,
    (200, {"code": "1", "msg": "success", "data": None}),
    (200, {"code": "0", "msg": "timeout"}),
    (502, b"<html>Bad gateway</html>"),
]


@pytest.mark.parametrize("reply", UNCLEAR)
def test_vendor_s_unclear_answer_holds_until_the_gateway_shows_the_outcome(world, reply):
    (subscription,) = due_renewals(world, SIGNER_KIND="vendor")
    answer_posts(world, reply, takes_effect=True)
    world.run()
    world.wait(days=5)
    world.run()
    assert (statuses(world, subscription), len(world.signer.sent)) == (["unknown"], 1)
    assert AlertKind.OUTCOME_UNKNOWN in world.alerts()

    world.land()
    world.run()
    world.run()
    assert statuses(world, subscription) == ["succeeded"]
    assert AlertKind.OUTCOME_UNKNOWN not in world.alerts()


def test_vendor_gets_the_bare_body_and_its_unnamed_failure_is_adopted(world):
    (subscription,) = due_renewals(world, SIGNER_KIND="vendor")
    answer_posts(world, UNCLEAR[1], takes_effect=True)
    world.collect({key_of(subscription): "insufficient allowance"})

    request = world.signer.calls("signSubscription")[-1]
    assert set(request.values) == {"chainId", "subscriptionIds", "userHashs"}
    assert "X-PAY-SIGN" not in request.headers
    assert world.read(subscription)["failure"] == "allowance"


def test_operator_s_release_lets_held_charges_go_again_one_by_one(world):
    both = due_renewals(world, 2, SIGNER_KIND="vendor")
    answer_posts(world, UNCLEAR[1])
    world.run()
    world.signer.intercept = None

    assert tracking.release(world.context, attempts(world, both[0])[0]["request_id"]) == 2
    world.run()
    assert statuses(world, both[0]) == ["released", "sent"]
    assert [len(batch["items"]) for batch in world.signer.pending] == [1, 1]


def test_vendor_batch_failing_for_one_reason_is_retried_singly_before_anyone_is_blamed(world):
    dry, funded = due_renewals(world, 2, SIGNER_KIND="vendor")
    world.collect(dict.fromkeys([key_of(dry), key_of(funded)], "insufficient balance"))
    assert (world.status(dry), world.status(funded)) == ("active", "active")

    world.wait(seconds=60)
    world.collect({key_of(dry): "insufficient balance"})
    assert (world.status(dry), world.status(funded)) == ("past_due", "active")


def test_vendor_failure_beside_a_success_is_the_customer_s(world):
    dry, _ = due_renewals(world, 2, SIGNER_KIND="vendor")
    world.collect({key_of(dry): "insufficient balance"})
    assert world.status(dry) == "past_due"
