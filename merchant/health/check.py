"""The whole check: whether the database takes a write, and then what it shows."""

import logging
import math
import shutil
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path

import sqlalchemy as sa
from sqlalchemy.exc import DBAPIError

from merchant.health import judgement
from merchant.health.problems import Problem
from merchant.rules.alerts import AlertKind
from merchant.settings import Settings
from merchant.storage import controls, tables
from merchant.storage.database import Database, describe
from merchant.storage.transaction import Transaction
from paycycle.clock import Clock
from paycycle.logs import Redactor

log = logging.getLogger(__name__)

TRIAL = "trial write"
WAIT_SECONDS = 4
PACE_SECONDS = 0.1
# SQLite can still rewrite its log on a disk that is full, so one small write proves too little.
MIN_FREE_BYTES = 256 * 1024


class HealthCheck:
    """Answers within `WAIT_SECONDS`, whatever the database does.

    One look runs at a time, on a thread of its own, and callers that arrive meanwhile share it.
    So neither a database that hangs nor a flood of callers ties up the server's threads.
    """

    def __init__(self, database: Database, settings: Settings, clock: Clock) -> None:
        self._database, self._settings, self._clock = database, settings, clock
        self._lock = threading.Lock()
        self._look: Future[list[Problem]] | None = None
        self._started_at = -math.inf

    def problems(self, *, paced: bool = False) -> list[Problem]:
        """`paced` is for callers that anyone can send, since each look costs a write."""
        with self._lock:
            if self._look is None or self._look.done():
                now = time.monotonic()
                pause = max(self._started_at + PACE_SECONDS - now, 0) if paced else 0
                self._look, self._started_at = Future(), now + pause
                thread = threading.Timer(pause, self._run, [self._look])
                thread.daemon = True
                thread.start()
            look, wait = self._look, self._started_at + WAIT_SECONDS - time.monotonic()
        try:
            return look.result(max(wait, 0))
        except TimeoutError:
            return [_failing("database", f"the database has not answered for {WAIT_SECONDS} s")]

    def _run(self, look: Future[list[Problem]]) -> None:
        try:
            look.set_result(examine(self._database, self._settings, self._clock))
        except Exception as error:
            log.exception("the health check failed")
            cause = f"the database's state could not be judged: {type(error).__name__}"
            look.set_result([_failing("database", cause)])


def examine(
    database: Database, settings: Settings, clock: Clock, *, commit: bool = True
) -> list[Problem]:
    """Without `commit`, the trial write is rolled back."""
    found = list(_disk(database))
    verb = "read"
    try:
        with database.read() as tx:
            found += judgement.judge(tx, settings, clock.now())
        verb = "written"
        with database.write(urgent=True) as tx:
            _try_a_write(tx)
            if not commit:
                tx.connection.rollback()
    except DBAPIError as error:
        said = Redactor(settings.secrets)(describe(error))
        found.append(_failing("database", f"the database cannot be {verb}: {said}"))
    return found


def _try_a_write(tx: Transaction) -> None:
    """Write one row. If another process has it locked, skip it: that process may have frozen."""
    row = tables.controls.c.id == TRIAL
    if controls.get(tx, TRIAL) is None:
        tx.insert_if_absent(tables.controls, {"id": TRIAL, "value": 0})
    if tx.execute(sa.select(tables.controls).where(row).with_for_update(skip_locked=True)).first():
        tx.execute(tables.controls.update().where(row).values(value=time.time()))


def _disk(database: Database) -> Iterator[Problem]:
    if not database.is_sqlite:
        return
    folder = Path(database.engine.url.database or "").resolve().parent
    with suppress(OSError):  # then the trial write fails, and says why
        if shutil.disk_usage(folder).free < MIN_FREE_BYTES:
            yield _failing("disk", f"the disk that holds the database is full: {folder}")


def _failing(name: str, cause: str) -> Problem:
    return Problem(name, AlertKind.DATABASE_FAILING, name, cause)
