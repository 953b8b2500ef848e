"""Alerting on a wrong clock, and pulling back the timers that it set once it is corrected."""

import math
import socket
import time
from dataclasses import asdict, dataclass

from merchant.context import Context
from merchant.jobs.turn import Turn
from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.calendar import HOUR
from merchant.storage import alerts, controls, tables
from merchant.storage.transaction import Transaction
from paycycle.wording import span

MARKS = "clock"
MARK_SECONDS = 30
ASK_SECONDS = 60
ASK_SECONDS_WHILE_WRONG = 5
# A host that has not repeated its alert for this long is taken to be gone.
HOST_GONE_SECONDS = 300


@dataclass
class _Marks:
    """What the clocks last said, and what they said when the gateway last agreed."""

    real: float = 0
    business: int = 0
    trusted_real: float | None = None
    trusted_business: int | None = None


class ClockWatch:
    def __init__(self) -> None:
        self._host = f"host {socket.gethostname()}"
        self._asked_at = self._repeated_at = -math.inf

    def run(self, context: Context, turn: Turn) -> None:
        guard = context.clock_guard
        with context.database.read() as tx:
            marks = _Marks(**(controls.get(tx, MARKS) or {}))
            found = tx.find(Alert, tables.alerts.c.kind == AlertKind.CLOCK_SKEW)
        alerted = {alert.subject for alert in found}
        guard.last_trusted = marks.trusted_business
        # A clock that is far out also fails the gateway's certificate, so silence clears nothing.
        moved = abs(time.time() - (marks.trusted_real or time.time()))
        guard.in_doubt = not guard.answered and (moved > HOUR or self._host in alerted)
        self._ask(context)
        if guard.is_wrong:
            self._raise(context, turn)
        elif alerted:
            self._close(context, alerted)
        now = context.clock.now()
        if max(abs(time.time() - marks.real), abs(now - marks.business)) > MARK_SECONDS:
            with context.database.write() as tx:
                _move_marks(context, tx, marks, now)

    def _ask(self, context: Context) -> None:
        """Other calls usually bring the gateway's time, and then this makes none."""
        guard = context.clock_guard
        if not guard.limit or (guard.answered and not guard.is_wrong):
            return
        pause = ASK_SECONDS_WHILE_WRONG if guard.is_wrong else ASK_SECONDS
        if time.monotonic() - self._asked_at >= pause:
            context.gateway.measure_clock()
            self._asked_at = time.monotonic()

    def _raise(self, context: Context, turn: Turn) -> None:
        if time.monotonic() - self._repeated_at < MARK_SECONDS and not turn.forced:
            return
        skew = context.clock_guard.skew()
        if skew is None:
            state = "may be wrong, and the gateway cannot be reached to check it"
        else:
            about = span(abs(skew) + 5)  # or a hair under 8 hours would read as 7
            state = f"is {about} {'ahead of' if skew > 0 else 'behind'} the gateway's"
        problem = f"the clock of {self._host} {state}, so nothing is billed or ended there"
        with context.database.write() as tx:
            controls.put(tx, f"clock of {self._host}", time.time() - (skew or 0))
        context.report(AlertKind.CLOCK_SKEW, self._host, problem)
        self._repeated_at = time.monotonic()

    def _close(self, context: Context, hosts: set[str]) -> None:
        with context.database.read() as tx:
            repeated = {host: controls.get(tx, f"clock of {host}") or 0 for host in hosts}
        for host, at in repeated.items():
            if host == self._host or abs(time.time() - at) > HOST_GONE_SECONDS:
                with context.database.write() as tx:
                    alerts.solve(tx, AlertKind.CLOCK_SKEW, host)
                self._repeated_at = -math.inf


def _move_marks(context: Context, tx: Transaction, marks: _Marks, now: int) -> None:
    real, guard = time.time(), context.clock_guard
    if marks.real > real + MARK_SECONDS:
        _pull_back_real_timers(tx, real)
    if marks.business > now + MARK_SECONDS:
        timer = tables.deliveries.c.next_attempt_at
        tx.execute(tables.deliveries.update().where(timer > now).values(next_attempt_at=now))
    marks.real, marks.business = real, now
    if not guard.is_wrong:
        # A clock that runs on without a leap stays trusted while the gateway is down.
        known = (guard.skew() if guard.answered else marks.trusted_real) is not None
        marks.trusted_real, marks.trusted_business = (real, now) if known else (None, None)
    controls.put(tx, MARKS, asdict(marks))
    guard.last_trusted = marks.trusted_business


def _pull_back_real_timers(tx: Transaction, real: float) -> None:
    """The timers of jobs, batches and webhook endpoints recover by themselves."""
    for timer, latest in (
        (tables.callbacks.c.retry_at, real),
        (tables.idempotency_keys.c.locked_until, real + MARK_SECONDS),
        (tables.sign_in_tries.c.expires_at, int(real) + HOUR),
    ):
        tx.execute(timer.table.update().where(timer > latest).values({timer: latest}))
