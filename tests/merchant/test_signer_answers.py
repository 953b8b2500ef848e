"""How far the merchant believes the signer, and when it withdraws a batch."""

import pytest

from merchant.rules.alerts import AlertKind
from merchant.storage import controls
from tests.merchant import stubs
from tests.merchant.stubs import DROP
from tests.merchant.test_outcomes import attempts, due_renewals, statuses


def lose_replies(world, proof):
    """A signer that names its journal, never answers a bill, and voids with this `proof`."""

    def intercept(request, answer):
        if request.path == "/healthz":
            return 200, {"status": "ok", "journal": {"id": "j1", "sequence": 7}}
        if request.method == "DELETE":
            return 200, {"code": 1, "data": {"state": "voided", "txHash": None, **proof}}
        return DROP if request.method == "POST" else None

    world.signer.intercept = intercept


@pytest.mark.parametrize(
    ("proof", "status"),
    [
        ({"proof": "found"}, "voided"),
        ({"proof": "checking"}, "claimed"),
        ({"proof": "none", "error": "this is another journal"}, "unknown"),
        ({}, "unknown"),
    ],
    ids=["proved", "not yet", "disproved", "an older signer on an empty journal"],
)
def test_a_void_frees_a_charge_only_with_proof_about_the_journal_it_went_to(world, proof, status):
    (subscription,) = due_renewals(world)
    lose_replies(world, proof)
    world.run("bill")
    world.run("tracking")
    assert statuses(world, subscription) == [status]
    assert (AlertKind.OUTCOME_UNKNOWN in world.alerts()) == (status == "unknown")
    void = next(each for each in world.signer.requests if each.method == "DELETE")
    assert void.values == {"chainId": "139", "journal": "j1", "sequence": "7"}


def test_a_request_names_the_journal_that_it_is_meant_for(world):
    due_renewals(world)
    lose_replies(world, {"proof": "found"})
    world.run("bill")
    assert world.signer.calls("signSubscription")[-1].values["journal"] == "j1"


@pytest.mark.parametrize("status", [200, 404, 500])
def test_the_journal_is_known_though_a_proxy_answers_the_health_check(world, status):
    (subscription,) = due_renewals(world)
    lose_replies(world, {"proof": "none"})
    as_before, mark = world.signer.intercept, {"id": "j1", "sequence": 7}
    answers = {
        "/healthz": (status, b"ok"),
        "/PayTool/status": (200, {"code": 1, "data": {"chains": []}, "journal": mark}),
    }
    world.signer.intercept = lambda each, answer: answers.get(each.path) or as_before(each, answer)
    world.run("bill")
    world.run("tracking")
    assert statuses(world, subscription) == ["unknown"]


def test_a_drop_from_a_journal_that_forgot_a_transaction_frees_nothing(world):
    (subscription,) = due_renewals(world)
    world.run("bill")
    batch = world.signer.pending[0]
    first = batch["txHash"]
    batch.update(txHash=stubs.digest("rebuilt"), hashes=[first, stubs.digest("rebuilt")])
    world.run("tracking")
    batch.update(txHash=first, hashes=[first])
    world.run("tracking")
    world.signer.finish(batch, "dropped", result="failed")
    world.run()
    assert statuses(world, subscription) == ["unknown"]
    assert "forgotten" in world.alerts()[AlertKind.OUTCOME_UNKNOWN].message


def test_a_404_from_a_proxy_is_not_the_signer_forgetting(world):
    (subscription,) = due_renewals(world)
    world.run("bill")
    world.signer.intercept = lambda request, _: (404, b"<html>Not found</html>")
    world.run("tracking")
    assert statuses(world, subscription) == ["sent"]


@pytest.mark.parametrize("stop", ["cancel", "pause", "hold", None])
@pytest.mark.parametrize(
    ("progress", "withdrawn"),
    [
        ({"accepted": False}, True),
        ({"accepted": True}, False),
        ({"accepted": True, "overdue": True}, True),
        ({"accepted": True, "overdue": True, "mined": True}, False),
        ({"error": "HTTP 503"}, True),
    ],
    ids=["no node took it", "on its way", "overdue", "mined", "the first release's signer"],
)
def test_a_stop_withdraws_a_batch_that_is_not_on_its_way_into_a_block(
    world, stop, progress, withdrawn
):
    (subscription,) = due_renewals(world)
    world.run("bill")
    world.signer.pending[0].update(progress)
    if stop == "hold":
        with world.context.database.write() as tx:
            controls.hold_billing(tx, "a test", world.context.clock.now())
    elif stop:
        world.act(subscription, stop)
    world.signer.intercept = lambda request, _: (
        (409, {"code": 0}) if request.path.endswith("/abandon") else None
    )
    world.run("tracking")
    assert len(world.signer.calls("/abandon")) == int(withdrawn and stop is not None)
    assert statuses(world, subscription) == ["sent"]  # only the chain's proof ends it


def test_others_in_a_withdrawn_batch_are_billed_afresh_and_nobody_is_blamed(world):
    leaving, staying = due_renewals(world, 2)
    world.run("bill")
    world.act(leaving, "cancel")
    world.signer.pending[0]["withdrawn"] = "stop"
    world.signer.finish(world.signer.pending[0], "dropped", result="failed")
    world.run()
    assert (statuses(world, leaving), statuses(world, staying)) == (["voided"], ["voided", "sent"])
    assert world.alerts() == {}


@pytest.mark.parametrize("mined", [True, False])
def test_a_batch_that_waits_only_for_finality_is_not_late(world, mined):
    due_renewals(world)
    world.run("bill")
    world.signer.pending[0]["mined"] = mined
    world.wait(seconds=2 * 3600)
    world.run("tracking")
    assert (AlertKind.OUTCOME_UNKNOWN in world.alerts()) != mined


@pytest.mark.parametrize("kind", ["vendor", "paycycle"])
@pytest.mark.parametrize(
    ("status", "down"), [(502, True), (503, True), (504, True), (404, False), (500, False)]
)
def test_nothing_is_claimed_for_a_signer_that_a_proxy_reports_down(world, kind, status, down):
    (subscription,) = due_renewals(world, SIGNER_KIND=kind)
    world.signer.intercept = lambda request, _: None if request.method == "POST" else (status, b"")
    world.run("bill")
    assert len(attempts(world, subscription)) == int(not down)
    assert (AlertKind.SIGNER_ERROR in world.alerts()) == down
