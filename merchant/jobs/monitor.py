"""Watching the health check, and passing on what it finds: as alerts, messages and heartbeats.

It runs in `worker` and in `serve`, with or without the worker inside, so either process can tell
of the other's end.
"""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Self

from merchant.context import Context
from merchant.health.problems import WORKED_OUT, Problem
from merchant.jobs.clock_watch import ClockWatch
from merchant.jobs.turn import Turn, log_failure
from merchant.notifications.channels import Channel
from merchant.notifications.heartbeat import SUBJECT as HEARTBEAT
from merchant.notifications.heartbeat import Heartbeat
from merchant.notifications.notifier import Notifier, subject
from merchant.rules.alerts import Alert, AlertKind
from merchant.storage import tables

log = logging.getLogger(__name__)

LOOK_SECONDS = 2.0
DELIVER_SECONDS = 1.0
# Just after a start or an outage every job looks late, for the moment until it has run.
CONFIRM_SECONDS = 5.0


class Monitor:
    def __init__(
        self, context: Context, stop: threading.Event, *, watch_clock: bool = False
    ) -> None:
        """Set `watch_clock` in a process with no worker. Otherwise the worker watches the clock."""
        self._context, self._stop = context, stop
        self._health = context.health
        self._notifier, self._heartbeat = Notifier(context, stop), Heartbeat(context)
        self._first_seen: dict[tuple[AlertKind, str], float] = {}
        self._database_works = True
        self._billed = threading.Event()
        self._tasks: list[tuple[str, Callable[[], None], float]] = [
            ("monitor", self._look, LOOK_SECONDS)
        ]
        for channel in self._notifier.channels:
            self._tasks.append((channel.name, partial(self._deliver, channel), DELIVER_SECONDS))
        if self._heartbeat.url:
            self._tasks.append(("heartbeat", self._beat, DELIVER_SECONDS))
        if watch_clock:
            self._tasks.append(("clock", partial(ClockWatch().run, context, Turn()), LOOK_SECONDS))

    def __enter__(self) -> Self:
        self._threads = [
            threading.Thread(target=self._repeat, args=task, name=task[0]) for task in self._tasks
        ]
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        for thread in self._threads:
            thread.join()

    def note_billing_run(self) -> None:
        self._billed.set()

    def run_once(self) -> None:
        """With nobody to tell, it only closes what an earlier monitor left open."""
        listeners = self._notifier.channels
        if not (listeners or self._heartbeat.url or self._our_alerts()):
            return
        self._look(last_look=True)
        with ThreadPoolExecutor(len(listeners) or 1) as pool:
            list(pool.map(partial(self._deliver, forced=True), listeners))
        self._beat()

    def _repeat(self, name: str, task: Callable[[], None], seconds: float) -> None:
        while not self._stop.is_set():
            try:
                task()
            except Exception as error:
                log_failure(name, error)
            self._stop.wait(seconds)

    def _look(self, *, last_look: bool = False) -> None:
        found = {(p.kind, p.subject): p for p in self._health.problems() if p.kind in WORKED_OUT}
        now = time.monotonic()
        self._first_seen = {key: self._first_seen.get(key, now) for key in found}
        lasting = {
            key: problem
            for key, problem in found.items()
            if last_look or now - self._first_seen[key] >= CONFIRM_SECONDS
        }
        self._database_works = all(kind is not AlertKind.DATABASE_FAILING for kind, _ in found)
        if self._notifier.channels:
            troubles = {
                k: p.cause for k, p in lasting.items() if k[0] is AlertKind.DATABASE_FAILING
            }
            self._notifier.follow_database(troubles, last_look=last_look)
        if not self._database_works:
            self._first_seen = {
                key: at
                for key, at in self._first_seen.items()
                if key[0] is AlertKind.DATABASE_FAILING
            }
            return
        self._store(found, lasting)
        if self._notifier.channels:
            self._notifier.follow_alerts(last_look=last_look)

    def _store(
        self,
        found: dict[tuple[AlertKind, str], Problem],
        lasting: dict[tuple[AlertKind, str], Problem],
    ) -> None:
        wanted = {*found}
        wanted |= {(AlertKind.NOTIFICATION_FAILING, subject(c)) for c in self._notifier.channels}
        if self._heartbeat.url:
            wanted.add((AlertKind.NOTIFICATION_FAILING, HEARTBEAT))
        for alert in self._our_alerts():
            if (alert.kind, alert.subject) not in wanted:
                self._context.report(alert.kind, alert.subject, None)
        for problem in lasting.values():
            self._context.report(problem.kind, problem.subject, problem.cause)

    def _our_alerts(self) -> list[Alert]:
        kinds = [*WORKED_OUT, AlertKind.NOTIFICATION_FAILING]
        with self._context.database.read() as tx:
            return tx.find(Alert, tables.alerts.c.kind.in_(kinds))

    def _deliver(self, channel: Channel, *, forced: bool = False) -> None:
        self._notifier.deliver(channel, database_works=self._database_works, forced=forced)

    def _beat(self) -> None:
        if self._heartbeat.url and self._billed.is_set():
            self._billed.clear()
            if not self._health.problems():
                self._heartbeat.beat()
