"""Whether the worker's jobs are running, judged by real time from the marks that they leave."""

import time
from collections.abc import Collection, Iterator

from merchant.health.problems import Problem
from merchant.rules.alerts import AlertKind
from merchant.rules.calendar import HOUR
from merchant.settings import Settings
from merchant.storage import controls
from merchant.storage.records import JobRun
from merchant.storage.transaction import Transaction
from paycycle.wording import span

LATE_AFTER_INTERVALS = 3
LATE_AFTER_SECONDS = 30
# A job that polls, or is in a long run, leaves a mark this often.
MARK_SECONDS = 5
# A run that keeps making progress is waited for this much longer.
LONGEST_RUN_SECONDS = HOUR


def intervals(settings: Settings) -> dict[str, float]:
    """Seconds between the runs of the jobs that have a timer. Every other job polls."""
    return {
        "reconcile": settings.merchant_reconcile_seconds,
        "bill": settings.merchant_bill_seconds,
        "signer": min(settings.merchant_bill_seconds * 5, 30),
        **dict.fromkeys(("chains", "profile"), max(settings.merchant_reconcile_seconds * 3, 10)),
        "funds": settings.merchant_funds_seconds,
        "chain_check": min(settings.merchant_funds_seconds, 60),
        "forecast": min(settings.merchant_funds_seconds, 60),
        "prune": HOUR,
        "tally": HOUR,
    }


def note_progress(tx: Transaction, name: str) -> None:
    controls.put(tx, f"progress of {name}", time.time())


def has_been_started(tx: Transaction, settings: Settings) -> bool:
    """Whether a worker has left the marks that are judged here. Release 0.1.0 left fewer."""
    return any(run.id not in intervals(settings) for run in tx.find(JobRun))


def late(tx: Transaction, settings: Settings, explained: Collection[str]) -> Iterator[Problem]:
    """`explained` holds the subjects of open alerts. A job that has one is not named again."""
    timed, runs = intervals(settings), {run.id: run for run in tx.find(JobRun)}
    # Under `run-once` no job can run more often than that command does.
    polled = [run for name, run in runs.items() if name not in timed]
    pace = min((run.next_run_at - run.finished_at for run in polled if run.finished_at), default=0)
    delays = {name: _delay(tx, run, max(timed.get(name, 0), pace)) for name, run in runs.items()}
    # When a worker dies, its jobs become late at slightly different times. Judging the polling jobs
    # a little sooner gives one "worker stopped" problem, and not one problem for each job.
    polling = [_delay(tx, run, max(pace, 0), sooner=3 * MARK_SECONDS) for run in polled]
    if not polled or (all(polling) and any(delays.values())):
        if delay := delays.get("bill"):
            cause = f"billing is {span(delay)} late"
        elif polling:
            cause = f"no job has run for {span(min(polling))}"
        else:
            cause = "billing has never run" if not runs else "no worker has reported"
        yield Problem("worker", AlertKind.WORKER_STOPPED, "worker", cause)
        return
    for name, delay in delays.items():
        if delay and f"{name} job" not in explained:
            cause = f"the {name} job is {span(delay)} late"
            yield Problem(f"job_{name}", AlertKind.JOB_LATE, f"{name} job", cause)


def _delay(tx: Transaction, run: JobRun, every: float, sooner: float = 0) -> float:
    """How late the job is, or 0 while that is within bounds."""
    now = time.time()
    allowed = max(LATE_AFTER_INTERVALS * every, LATE_AFTER_SECONDS) + MARK_SECONDS - sooner
    # A mark in the future, from a clock that was ahead, proves no more than an old one.
    since_success = abs(now - run.finished_at) if run.finished_at else 0
    silence = max(since_success, now - run.next_run_at)
    if silence <= allowed:
        return 0
    progress_at = controls.get(tx, f"progress of {run.id}") or 0
    if abs(now - progress_at) <= allowed and silence <= allowed + LONGEST_RUN_SECONDS:
        return 0
    return max(since_success - every, now - run.next_run_at)
