"""One judgement of whether billing works: the route, the metrics, the dashboard and `doctor`."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from prometheus_client.parser import text_string_to_metric_families

from merchant.health import check, jobs, judgement
from merchant.jobs.worker import Worker
from merchant.rules.alerts import AlertKind
from merchant.storage import timers
from signer.alerts import ADVISORY
from tests.merchant.stubs import DAY, DROP
from tests.merchant.web.visitor import Visitor
from tests.merchant.world import API_TOKEN, key_of, on_both_databases
from tests.tools import ROOT, wait_until


def metrics(world):
    reply = world.app.test_client().get(
        "/metrics", headers={"Authorization": f"Bearer {API_TOKEN}"}
    )
    return {
        (sample.name.removeprefix("paycycle_merchant_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(reply.text)
        for sample in family.samples
    }


def mark(world, *names):
    """As a running worker does for these jobs."""
    with world.context.database.write() as tx:
        for name in names:
            timers.note_success(tx, name, 0)


def job_names(world):
    return [job.name for job in Worker(world.context).jobs]


@on_both_databases
def test_it_fails_until_the_jobs_have_run_and_plain_healthz_stays_as_it_was(world, problems):
    assert problems() == ["worker"]
    assert world.app.test_client().get("/healthz").json == {"status": "ok"}
    world.run()
    assert problems() == []


def test_every_job_with_a_timer_is_judged_by_that_timer(world):
    timed = {job.name: job.every for job in Worker(world.context).jobs if job.every}
    assert timed == jobs.intervals(world.context.settings)


def test_a_dead_worker_shows_alike_everywhere_with_no_worker_to_say_so(
    world, problems, host_clock, cli
):
    operator = Visitor(world.app)
    operator.sign_in()
    mark(world, *job_names(world))
    host_clock.everywhere += 15
    assert (problems(), metrics(world)["healthy",]) == ([], 1)

    host_clock.everywhere += 25
    shown = metrics(world)
    assert (problems(), world.alerts()) == (["worker"], {})
    assert (shown["healthy",], shown["problem", "worker"], shown["alerts", "worker_stopped"]) == (
        (0, 1, 1)
    )
    assert "No job has run for" in operator.open("/admin/attention").section("worker")
    checks = json.loads(cli("doctor", "--json", code=1).stdout)["checks"]
    assert [each["status"] for each in checks if each["check"] == "health"] == ["failed"]


def test_a_dead_worker_is_not_first_taken_for_some_late_jobs(world, problems, host_clock):
    mark(world, *job_names(world))
    host_clock.everywhere += 10
    mark(world, "callbacks")
    host_clock.everywhere += 26
    assert problems() == ["worker"]


def test_each_job_is_late_by_its_own_interval(world, problems, host_clock):
    everything = set(job_names(world))
    for name, allowed in (("tracking", 15), ("bill", 165), ("reconcile", 885), ("prune", 10785)):
        mark(world, *everything)
        for seconds, expected in ((allowed, []), (25, [f"job_{name}"])):
            host_clock.everywhere += seconds
            mark(world, *everything - {name})
            assert problems() == expected


def test_a_long_run_is_not_late_while_it_makes_progress_unless_it_never_ends(
    world, problems, host_clock
):
    mark(world, "bill")
    for seconds, expected in ((1800, []), (3600, ["job_bill"])):
        host_clock.everywhere += seconds
        mark(world, "callbacks")
        with world.context.database.write() as tx:
            jobs.note_progress(tx, "bill")
        assert problems() == expected


def test_run_once_from_a_timer_is_judged_by_the_billing_interval(world, problems, host_clock):
    world.restart(MERCHANT_BILL_SECONDS="600")
    world.run()
    host_clock.everywhere += 1700
    assert problems() == []
    host_clock.everywhere += 200
    assert "worker" in problems()


@on_both_databases
def test_a_charge_that_the_gateway_never_offers_has_waited_too_long(world, problems):
    subscription = world.approved()
    offered = world.gateway.rows.pop(key_of(subscription))
    world.wait(seconds=3500)
    world.run()
    assert "charges_waiting" not in problems()
    world.wait(seconds=200)
    assert "charges_waiting" in problems()
    world.gateway.rows[key_of(subscription)] = offered
    world.collect()
    assert problems() == []


def test_waiting_for_a_contract_with_a_longer_month_is_no_fault(world, problems):
    world.gateway.guarded, world.gateway.interval = True, 34 * DAY
    world.active()
    world.wait(days=33)
    world.run()
    assert problems() == []


@on_both_databases
def test_a_callback_that_nobody_applies_has_waited_too_long(world, problems):
    world.run()
    world.callback(world.gateway.approve(key_of(world.link())))
    world.wait(seconds=290)
    assert problems() == []
    world.wait(seconds=20)
    assert problems() == ["callbacks_waiting"]
    world.run("callbacks")
    assert problems() == []


def test_a_hold_fails_it_and_an_alert_that_stops_nothing_does_not(world, problems, cli):
    world.run()
    world.context.report(AlertKind.WEBHOOK_FAILING, "endpoint", "it is failing")
    assert problems() == []
    cli("billing", "hold", "--reason", "a private matter")
    assert problems() == ["billing_held"]


@pytest.mark.parametrize(
    ("kind", "expected"),
    [("node_down", ["node"]), ("no_funds", ["signer"]), ("low_balance", []), ("gas_starved", [])],
)
def test_the_signer_s_alerts_fail_it_if_they_stop_billing(world, problems, kind, expected):
    world.signer.chains = [{"chainId": 139, "alerts": [{"kind": kind, "message": "why"}]}]
    world.run()
    assert problems() == expected


def test_our_signer_s_alerts_end_with_a_move_to_the_vendor_s(world, problems):
    world.signer.chains = [{"chainId": 139, "alerts": [{"kind": "node_down", "message": "why"}]}]
    world.run()
    assert problems() == ["node"]
    world.restart(SIGNER_KIND="vendor")
    world.run()
    assert problems() == []


def test_an_unreadable_chargeable_row_stops_counting_once_mended_with_nothing_due(world, problems):
    subscription = world.approved()
    row = world.gateway.rows[key_of(subscription)]
    readable, row["userHash"] = row["userHash"], "not hex"
    world.run()
    assert problems() == ["rows_unreadable"]
    row["userHash"] = readable
    world.post(f"/subscriptions/{subscription['id']}/cancel")
    world.run()
    assert (problems(), world.signer.sent) == ([], [])


def test_both_services_call_the_same_alerts_advisory():
    assert judgement.SIGNER_ADVICE == ADVISORY


def test_the_guide_explains_every_name():
    guide = (ROOT / "docs/monitoring.md").read_text().partition("\n## Messages")[0]
    assert [name for name in judgement.NAMES.values() if f"`{name}`" not in guide] == []


def test_a_batch_that_the_signer_dropped_stops_counting_once_nothing_waits(world, problems):
    subscription = world.approved()
    world.signer.intercept = lambda request, _: DROP if request.method == "POST" else None
    world.run()
    assert problems() == ["signer"]
    world.act(subscription, "cancel")
    assert problems() == []


def test_a_database_that_refuses_writes_fails_it_and_the_metrics_still_answer(world, problems):
    world.run()
    path = world.env["MERCHANT_DATABASE_URL"].removeprefix("sqlite:///")
    world.restart(MERCHANT_DATABASE_URL=f"sqlite:///file:{path}?mode=ro&uri=true")
    assert problems() == ["database"]
    assert metrics(world)["alerts", "database_failing"] == 1
    assert world.callback({}).status_code == 503


def test_a_database_that_hangs_costs_one_thread_however_many_ask(world, problems, monkeypatch):
    world.run()
    looks, go_on = [], threading.Event()

    def hang(*_):
        looks.append(1)
        go_on.wait(60)
        return []

    monkeypatch.setattr(judgement, "judge", hang)
    monkeypatch.setattr(check, "WAIT_SECONDS", 0.2)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda _: problems(), range(8))) == [["database"]] * 8
    wait_until(lambda: looks)
    assert looks == [1]
    go_on.set()
    wait_until(lambda: problems() == [])
