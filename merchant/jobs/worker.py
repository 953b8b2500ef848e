"""Running the jobs: each in a thread of its own, or all of them once."""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass
from types import TracebackType
from typing import Self

from sqlalchemy.exc import OperationalError

from merchant.context import Context
from merchant.gateway.errors import GatewayError
from merchant.jobs.billing import bill
from merchant.jobs.callbacks import apply_callbacks
from merchant.jobs.deliveries import Courier
from merchant.jobs.pruning import prune
from merchant.jobs.reconciliation import reconcile
from merchant.jobs.signer_watch import watch_signer
from merchant.jobs.timeline import advance_subscriptions
from merchant.jobs.tracking import track_batches
from merchant.jobs.turn import Interrupted, Turn
from merchant.rules.alerts import AlertKind
from merchant.signer_client import SignerError
from merchant.storage import database, timers

log = logging.getLogger(__name__)

POLL_SECONDS = 0.5
TIMER_POLL_SECONDS = 2.0
_FAILURES = (AlertKind.GATEWAY_ERROR, AlertKind.SIGNER_ERROR, AlertKind.JOB_FAILED)


@dataclass
class Job:
    name: str
    run: Callable[[Context, Turn], None]
    # Seconds between runs, counted across all workers. Without it, each worker polls for work.
    every: float | None = None
    may_have_alert: bool = True


class Worker:
    def __init__(self, context: Context, stop: threading.Event | None = None) -> None:
        self._context = context
        self._stop = stop or threading.Event()
        self._courier = Courier()
        settings = context.settings
        # In the order of `run-once`: learn all that there is to know before billing.
        self.jobs = [
            Job("callbacks", apply_callbacks),
            Job("tracking", track_batches),
            Job("reconcile", reconcile, settings.merchant_reconcile_seconds),
            Job("timeline", advance_subscriptions),
            Job("bill", bill, settings.merchant_bill_seconds),
            Job("signer", watch_signer, min(settings.merchant_bill_seconds * 5, 30)),
            Job("webhooks", self._courier.dispatch),
            Job("prune", prune, 3600),
        ]
        self._threads = [
            threading.Thread(target=self._repeat, args=(job,), name=job.name) for job in self.jobs
        ]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None
    ) -> None:
        """Wait for the step that each job has in hand."""
        self._stop.set()
        for thread in self._threads:
            thread.join()
        self._courier.join()

    def run_once(self) -> dict[str, str]:
        """Run every job, whatever its timer says. Returns the problems, by job."""
        problems = {job.name: self._run(job, forced=True) for job in self.jobs}
        return {name: problem for name, problem in problems.items() if problem}

    def _repeat(self, job: Job) -> None:
        while not self._stop.is_set():
            try:
                wait = self._step(job)
            except OperationalError as error:
                log.error("the database is unavailable: %s", database.describe(error))
                wait = TIMER_POLL_SECONDS
            except Exception:
                log.exception("could not run the %s job", job.name)
                wait = TIMER_POLL_SECONDS
            self._stop.wait(wait)

    def _step(self, job: Job) -> float:
        """Run the job if it is due, and return how long to wait."""
        if job.every is None:
            return TIMER_POLL_SECONDS if self._run(job, forced=False) else POLL_SECONDS
        with self._context.database.read() as tx:
            wait = timers.seconds_until(tx, job.name)
        if wait <= 0:
            self._run(job, forced=False)
        return min(max(wait, 0), job.every, TIMER_POLL_SECONDS)

    def _run(self, job: Job, *, forced: bool) -> str | None:
        if self._stop.is_set():
            return None
        if job.every is None:
            return self._attempt(job, Turn(forced, self._stop))
        lease = timers.Lease(self._context.database, job.name, job.every)
        if not lease.take(force=forced):
            return None
        problem = self._attempt(job, Turn(forced, self._stop, lease.extend))
        lease.end(succeeded=problem is None)
        return problem

    def _attempt(self, job: Job, turn: Turn) -> str | None:
        """Run the job, and keep an alert open for as long as it fails."""
        kind, problem = None, None
        try:
            job.run(self._context, turn)
        except Interrupted:
            return "interrupted"
        except OperationalError:
            raise  # with no database there is nowhere to put an alert
        except GatewayError as error:
            kind, problem = AlertKind.GATEWAY_ERROR, str(error)
        except SignerError as error:
            kind, problem = AlertKind.SIGNER_ERROR, str(error)
        except Exception as error:
            log.exception("the %s job failed", job.name)
            kind, problem = (
                AlertKind.JOB_FAILED,
                f"the {job.name} job raised {type(error).__name__}",
            )
        if problem or job.may_have_alert or job.every:
            for each in _FAILURES:
                self._context.report(each, f"{job.name} job", problem if each is kind else None)
        job.may_have_alert = problem is not None
        return problem
