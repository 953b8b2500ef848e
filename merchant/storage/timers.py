"""The timers that workers share. They only spare repeated work: every job is safe to overlap."""

import threading
import time

import sqlalchemy as sa

from merchant.storage.database import Database
from merchant.storage.records import JobRun
from merchant.storage.tables import jobs
from merchant.storage.transaction import Condition, Transaction

HASTENED_SECONDS = 5
LEASE_SECONDS = 60


def seconds_until(tx: Transaction, name: str, every: float) -> float:
    run = tx.get(JobRun, name)
    wait = run.next_run_at - time.time() if run else 0
    return wait if wait <= _longest_wait(every) else 0


def enrol(tx: Transaction, name: str) -> None:
    """Give the job a row, so that it counts as late if it never finishes."""
    tx.insert_if_absent(jobs, {"id": name, "next_run_at": time.time()})


def note_success(tx: Transaction, name: str, next_in: float) -> None:
    """For a job that polls, and so has no lease to end."""
    now = time.time()
    enrol(tx, name)
    row = jobs.update().where(jobs.c.id == name)
    tx.execute(row.values(next_run_at=now + next_in, started_at=now, finished_at=now))


def hasten(tx: Transaction, name: str) -> None:
    """Run the job soon, so that a new subscriber does not wait out a whole interval."""
    soon = time.time() + HASTENED_SECONDS
    later = jobs.update().where(jobs.c.id == name, jobs.c.next_run_at > soon)
    tx.execute(later.values(next_run_at=soon))


def is_free(busy_until: sa.Column[float], lease_seconds: float) -> Condition:
    """Matches the rows that no worker holds a lease on.

    A lease that ends further off than any can was set by a clock that was ahead, and is ignored.
    """
    now = time.time()
    return (busy_until < now) | (busy_until > now + 2 * lease_seconds)


def _longest_wait(every: float) -> float:
    """The furthest ahead that a timer can rightly be.

    One that is further off was set by a clock that was ahead, or under a longer interval.
    """
    return max(every, LEASE_SECONDS) + HASTENED_SECONDS


class Lease:
    """One worker's turn at a job. It runs out, and another takes over, if the worker dies."""

    def __init__(self, database: Database, name: str, every: float) -> None:
        self._database, self._name, self._every = database, name, every
        self._row = jobs.update().where(jobs.c.id == name)
        self._length = min(max(every * 2, 5), LEASE_SECONDS)
        self._lock = threading.Lock()
        self._started_at = time.time()
        self._until = self._started_at + self._length

    def take(self, *, force: bool) -> bool:
        now, timer = time.time(), jobs.c.next_run_at
        is_due = (timer <= now) | (timer > now + _longest_wait(self._every))
        due = self._row if force else self._row.where(is_due)
        with self._database.write() as tx:
            tx.insert_if_absent(jobs, {"id": self._name, "next_run_at": 0})
            return tx.execute(due.values(next_run_at=self._until)).rowcount > 0

    def extend(self) -> None:
        with self._lock:
            if self._until - time.time() < self._length / 2:
                with self._database.write() as tx:
                    self._move(tx, self._length)

    def end(self, *, succeeded: bool) -> None:
        with self._database.write() as tx:
            self._move(tx, self._every if succeeded else min(self._every, LEASE_SECONDS))
            if succeeded:
                tx.execute(self._row.values(started_at=self._started_at, finished_at=time.time()))

    def _move(self, tx: Transaction, seconds: float) -> None:
        # If the timer was hastened or taken over meanwhile, that stands.
        still_ours = self._row.where(jobs.c.next_run_at == self._until)
        self._until = time.time() + seconds
        tx.execute(still_ours.values(next_run_at=self._until))
