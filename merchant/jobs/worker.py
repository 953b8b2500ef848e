"""Running the jobs: each in a thread of its own, or all of them once."""

import logging
import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from types import TracebackType
from typing import Self

from merchant.context import Context
from merchant.gateway.errors import GatewayError
from merchant.health import jobs as job_health
from merchant.jobs import set_aside
from merchant.jobs.billing import bill
from merchant.jobs.callbacks import apply_callbacks
from merchant.jobs.chain_check import check_against_chain
from merchant.jobs.chains import learn_chains
from merchant.jobs.clock_watch import ClockWatch
from merchant.jobs.deliveries import Courier
from merchant.jobs.fee_watch import forecast_fees
from merchant.jobs.funds_watch import watch_funds
from merchant.jobs.mailing import Mailer
from merchant.jobs.monitor import Monitor
from merchant.jobs.profile_watch import watch_profile
from merchant.jobs.pruning import prune
from merchant.jobs.receipts import issue_receipts
from merchant.jobs.reconciliation import reconcile
from merchant.jobs.signer_watch import watch_signer
from merchant.jobs.tallying import tally
from merchant.jobs.timeline import advance_subscriptions
from merchant.jobs.tracking import track_batches
from merchant.jobs.turn import Interrupted, Turn, log_failure
from merchant.rules.alerts import AlertKind
from merchant.signer_client import SignerError
from merchant.storage import timers
from merchant.storage.outages import is_outage

log = logging.getLogger(__name__)

POLL_SECONDS = 0.5
TIMER_POLL_SECONDS = 2.0
# How long the other jobs wait, at the start, for the clock to be compared with the gateway's.
FIRST_CLOCK_CHECK_SECONDS = 5.0
_FAILURES = (AlertKind.GATEWAY_ERROR, AlertKind.SIGNER_ERROR, AlertKind.JOB_FAILED)


@dataclass
class Job:
    name: str
    run: Callable[[Context, Turn], None]
    # Seconds between runs, counted across all workers. Without it, each worker polls for work.
    every: float | None = None
    # It bills, ends or deletes something by the time, so it is held while the clock is wrong.
    needs_the_time: bool = True
    # What alerts call the records that it sets aside, which are those in `resting`.
    noun: str | None = None
    may_have_alert: bool = True
    marked_at: float = -math.inf  # monotonic; when it last showed the health check that it runs
    resting: dict[str, float] = field(default_factory=dict)


class Worker:
    def __init__(self, context: Context, stop: threading.Event | None = None) -> None:
        self._context = context
        self._stop = stop or threading.Event()
        self._courier = Courier()
        self._mailer = Mailer()
        self._monitor = Monitor(context, self._stop)
        self._clock_checked = threading.Event()
        every = job_health.intervals(context.settings)
        # In the order of `run-once`: learn all that there is to know before billing.
        self.jobs = [
            Job("clock", ClockWatch().run, needs_the_time=False),
            Job("callbacks", apply_callbacks, noun="callback"),
            Job("tracking", track_batches, needs_the_time=False, noun="batch"),
            Job("reconcile", reconcile, every["reconcile"]),
            Job("timeline", advance_subscriptions, noun="subscription"),
            Job("funds", watch_funds, every["funds"]),
            Job("bill", bill, every["bill"], noun="charge for"),
            Job("signer", watch_signer, every["signer"], needs_the_time=False),
            Job("chains", learn_chains, every["chains"], needs_the_time=False),
            Job("profile", watch_profile, every["profile"]),
            Job("chain_check", check_against_chain, every["chain_check"]),
            Job("forecast", forecast_fees, every["forecast"]),
            Job("receipts", issue_receipts),
            Job("mail", self._mailer.run),
            Job("webhooks", self._courier.dispatch, needs_the_time=False, noun="delivery"),
            Job("prune", prune, every["prune"]),
            Job("tally", tally, every["tally"]),
        ]
        self._threads = [
            threading.Thread(target=self._repeat, args=(job,), name=job.name) for job in self.jobs
        ]

    def __enter__(self) -> Self:
        try:
            with self._context.database.write() as tx:
                for job in self.jobs:
                    timers.enrol(tx, job.name)
        except Exception as error:
            log_failure("worker", error)  # it starts all the same, so as to tell of it
        for thread in self._threads:
            thread.start()
        self._monitor.__enter__()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None
    ) -> None:
        """Wait for the step that each job has in hand."""
        self._stop.set()
        self._clock_checked.set()
        self._mailer.interrupt()
        for thread in self._threads:
            thread.join()
        self._courier.join()
        self._monitor.__exit__()

    def run_once(self) -> dict[str, str]:
        """Run every job, whatever its timer says. Returns the problems, by job."""
        try:
            problems = {job.name: self._run(job, forced=True) for job in self.jobs}
        finally:
            self._monitor.run_once()
        return {name: problem for name, problem in problems.items() if problem}

    def _repeat(self, job: Job) -> None:
        if job.needs_the_time:
            self._clock_checked.wait(FIRST_CLOCK_CHECK_SECONDS)
        while not self._stop.is_set():
            try:
                wait = self._step(job)
            except Exception as error:
                log_failure(job.name, error)
                wait = TIMER_POLL_SECONDS
            if job.name == "clock":
                self._clock_checked.set()
            self._stop.wait(wait)

    def _step(self, job: Job) -> float:
        """Run the job if it is due, and return how long to wait."""
        if self._is_held(job):
            return POLL_SECONDS
        if job.every is None:
            return TIMER_POLL_SECONDS if self._run(job, forced=False) else POLL_SECONDS
        with self._context.database.read() as tx:
            wait = timers.seconds_until(tx, job.name, job.every)
        if wait <= 0:
            self._run(job, forced=False)
        return min(max(wait, 0), job.every, TIMER_POLL_SECONDS)

    def _is_held(self, job: Job) -> bool:
        return job.needs_the_time and self._context.clock_guard.is_wrong

    def _run(self, job: Job, *, forced: bool) -> str | None:
        if self._stop.is_set():
            return None
        if self._is_held(job):
            return "it is held, because this host's clock is wrong"
        if job.every is None:
            problem = self._attempt(job, self._turn(job, forced))
            if problem is None and (forced or _is_due_a_mark(job.marked_at)):
                # Whoever starts `run-once` is expected back when billing is next due.
                next_in = self._context.settings.merchant_bill_seconds if forced else 0
                with self._context.database.write() as tx:
                    timers.note_success(tx, job.name, next_in)
                job.marked_at = time.monotonic()
            return problem
        lease = timers.Lease(self._context.database, job.name, job.every)
        if not lease.take(force=forced):
            return None
        problem = self._attempt(job, self._turn(job, forced, lease.extend))
        lease.end(succeeded=problem is None)
        if job.name == "bill" and problem is None:
            self._monitor.note_billing_run()
        return problem

    def _turn(self, job: Job, forced: bool, extend: Callable[[], None] = lambda: None) -> Turn:
        marked_at = time.monotonic()

        def heartbeat() -> None:
            nonlocal marked_at
            if self._is_held(job):
                raise Interrupted
            extend()
            if _is_due_a_mark(marked_at):
                marked_at = time.monotonic()
                with self._context.database.write() as tx:
                    job_health.note_progress(tx, job.name)

        return Turn(forced, self._stop, heartbeat, job.resting)

    def _attempt(self, job: Job, turn: Turn) -> str | None:
        """Run the job, and keep an alert open for as long as it fails."""
        kind, problem, started_at = None, None, time.monotonic()
        try:
            job.run(self._context, turn)
            if job.noun:
                set_aside.report_resting(self._context, turn, job.noun, started_at)
        except Interrupted:
            return "interrupted"
        except GatewayError as error:
            kind, problem = AlertKind.GATEWAY_ERROR, str(error)
        except SignerError as error:
            kind, problem = AlertKind.SIGNER_ERROR, str(error)
        except Exception as error:
            if is_outage(error):
                raise  # with no database there is nowhere to put an alert
            log.exception("the %s job failed", job.name)
            kind, problem = (
                AlertKind.JOB_FAILED,
                f"the {job.name} job raised {type(error).__name__}",
            )
        if problem and self._stop.is_set():
            return "interrupted"  # we may have cut its call short ourselves
        if problem or job.may_have_alert or job.every:
            for each in _FAILURES:
                self._context.report(each, f"{job.name} job", problem if each is kind else None)
        job.may_have_alert = problem is not None
        return problem


def _is_due_a_mark(last: float) -> bool:
    return time.monotonic() - last >= job_health.MARK_SECONDS - POLL_SECONDS
