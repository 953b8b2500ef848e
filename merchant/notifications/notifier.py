"""Turning changes in the open alerts into messages, and delivering them.

The ledger is kept in the database, so that several processes send each message once. Alerts about
the database itself cannot be, so each process has a second ledger for those in its memory.
"""

import logging
import threading
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import sqlalchemy as sa

from merchant.context import Context
from merchant.notifications import channels, messages
from merchant.notifications.channels import Channel
from merchant.notifications.ledger import Ledger, Outbox
from merchant.notifications.messages import Message
from merchant.rules.alerts import Alert, AlertKind
from merchant.storage import controls, tables
from merchant.storage.database import Database
from merchant.storage.transaction import Transaction

log = logging.getLogger(__name__)

LEDGER = controls.ALERT_LEDGER
MOST_FOLLOWED = 100  # alerts of one kind; more are told as one
MESSAGES_AT_A_TIME = 10
LEASE_SECONDS = channels.SEND_SECONDS + 15
ALERT_AFTER_FAILURES = 3

T = TypeVar("T")
OpenAlerts = Mapping[tuple[AlertKind, str], str]


class _Store(Protocol):
    def change(self, edit: Callable[[Transaction | None, Ledger], T]) -> T: ...


@dataclass
class _InMemory:
    ledger: Ledger = field(default_factory=Ledger)
    lock: "threading.Lock" = field(default_factory=threading.Lock)

    def change(self, edit: Callable[[Transaction | None, Ledger], T]) -> T:
        with self.lock:
            return edit(None, self.ledger)


@dataclass
class _InDatabase:
    database: Database

    def change(self, edit: Callable[[Transaction | None, Ledger], T]) -> T:
        """Tries the edit on a snapshot first, because it seldom changes anything."""
        with self.database.read() as tx:
            ledger = Ledger.model_validate(controls.get(tx, LEDGER) or {})
            before, result = ledger.as_json(), edit(tx, ledger)
        if ledger.as_json() == before:
            return result
        with self.database.write() as tx:
            tx.insert_if_absent(tables.controls, {"id": LEDGER, "value": {}})
            row = sa.select(tables.controls.c.value).where(tables.controls.c.id == LEDGER)
            ledger = Ledger.model_validate(tx.execute(row.with_for_update()).scalar_one())
            result = edit(tx, ledger)
            controls.put(tx, LEDGER, ledger.as_json())
        return result


class Notifier:
    def __init__(self, context: Context, stop: threading.Event) -> None:
        self._context, self._stop = context, stop
        self.channels = channels.configured(context.settings)
        self._own, self._shared = _InMemory(), _InDatabase(context.database)
        # Sent, though the database may have failed before that was written down.
        self._sent: dict[str, set[str]] = {channel.id: set() for channel in self.channels}
        self._lease_seen: dict[str, tuple[float, float]] = {}

    def follow_database(self, troubles: OpenAlerts, *, last_look: bool) -> None:
        self._own.change(lambda _, ledger: self._follow(ledger, troubles, (), last_look))

    def follow_alerts(self, *, last_look: bool) -> None:
        def follow(tx: Transaction | None, ledger: Ledger) -> None:
            assert tx
            self._follow(ledger, *_open_alerts(tx), last_look)

        self._shared.change(follow)

    def deliver(self, channel: Channel, *, database_works: bool, forced: bool = False) -> None:
        """With `forced`, a channel that failed is tried again without waiting."""
        self._deliver(self._own, channel, forced)
        if database_works and (result := self._deliver(self._shared, channel, forced)):
            failures, error = result
            if not failures or failures >= ALERT_AFTER_FAILURES:
                problem = f"{channel.name} is failing: {error}" if failures else None
                self._context.report(AlertKind.NOTIFICATION_FAILING, subject(channel), problem)

    def _follow(
        self, ledger: Ledger, found: OpenAlerts, partly_read: Collection[AlertKind], last_look: bool
    ) -> None:
        settings = self._context.settings
        opened, cleared = ledger.follow(
            found, time.time(), partly_read=partly_read, last_look=last_look
        )
        news = [messages.opened(settings, kind, causes) for kind, causes in opened.items()]
        news += [messages.cleared(settings, kind, causes) for kind, causes in cleared.items()]
        ledger.owe([channel.id for channel in self.channels], news)

    def _deliver(
        self, store: _Store, channel: Channel, forced: bool
    ) -> tuple[int, str | None] | None:
        """Returns the channel's failures in a row and the last one's cause, if it was tried."""
        sent = self._sent[channel.id]

        def claim(_: object, ledger: Ledger) -> list[Message]:
            outbox = ledger.outboxes.get(channel.id, Outbox())
            if not outbox.is_ready(time.time(), forced=forced):
                return []
            if self._is_being_sent(channel, outbox.leased_until, forced):
                return []
            outbox.leased_until = time.time() + LEASE_SECONDS
            return outbox.owed[:MESSAGES_AT_A_TIME]

        if not (claimed := store.change(claim)):
            return None
        error = None
        if unsent := [message for message in claimed if message.id not in sent]:
            count, error = channel.send(unsent, self._stop)
            sent.update(message.id for message in unsent[:count])
        if error and not self._stop.is_set():
            log.warning("could not send to %s: %s", channel.name, error)

        def settle(_: object, ledger: Ledger) -> int:
            outbox = ledger.outboxes.setdefault(channel.id, Outbox())
            outbox.note_result(sent, failed=error is not None, now=time.time())
            return outbox.failures

        failures = store.change(settle)
        sent.difference_update(message.id for message in claimed)
        return failures, error

    def _is_being_sent(self, channel: Channel, lease: float, forced: bool) -> bool:
        """Whether another process's lease still holds.

        It is timed from when we first saw it, because a wrong clock is one of the things to be
        told of. `run-once` does not stay long enough for that.
        """
        if forced or not lease:
            return 0 < lease - time.time() <= 2 * LEASE_SECONDS
        if self._lease_seen.get(channel.id, (0, 0))[0] != lease:
            self._lease_seen[channel.id] = lease, time.monotonic()
        return time.monotonic() - self._lease_seen[channel.id][1] < LEASE_SECONDS


def subject(channel: Channel) -> str:
    return f"channel {channel.id}"


def _open_alerts(tx: Transaction) -> tuple[OpenAlerts, list[AlertKind]]:
    """Also returns the kinds of which there are too many to follow one by one."""
    column = tables.alerts.c.kind
    found: dict[tuple[AlertKind, str], str] = {}
    crowded = []
    for kind, count in tx.execute(sa.select(column, sa.func.count()).group_by(column)).all():
        some = tx.find(Alert, column == kind, limit=1 if count > MOST_FOLLOWED else MOST_FOLLOWED)
        if some and count > MOST_FOLLOWED:
            crowded.append(kind)
            found[kind, "alerts"] = f"{count:,} alerts, such as: {some[0].message}"
        else:
            found |= {(kind, alert.subject): alert.message for alert in some}
    return found, crowded
