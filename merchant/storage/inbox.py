"""Storing verified callbacks."""

import threading
from dataclasses import dataclass

from sqlalchemy.exc import DBAPIError

from merchant.rules.alerts import AlertKind
from merchant.storage import alerts
from merchant.storage.database import Database
from merchant.storage.outages import is_outage
from merchant.storage.tables import callbacks
from merchant.storage.transaction import Transaction

_INSERT = callbacks.insert().values(status="waiting", retry_at=0.0, tries=0)


@dataclass(slots=True)
class _Entry:
    body: bytes
    received_at: int
    stored: bool = False


class Inbox:
    """Callbacks that arrive together share one commit, and none returns before it is on disk."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._queue: list[_Entry] = []
        self._writing = False
        self._changed = threading.Condition()

    def store(self, body: bytes, now: int) -> None:
        entry = _Entry(body, now)
        with self._changed:
            self._queue.append(entry)
            self._changed.wait_for(lambda: entry.stored or not self._writing)
            if entry.stored:
                return
            # If an earlier writer took our entry and failed, it is no longer in the queue.
            group = [entry, *(other for other in self._queue if other is not entry)]
            self._queue, self._writing = [], True
        try:
            self._write(group)
        except DBAPIError as error:
            if len(group) == 1 or is_outage(error):
                raise
            self._write([entry])  # the one that was refused may be another's
        finally:
            with self._changed:
                self._writing = False
                self._changed.notify_all()

    def _write(self, group: list[_Entry]) -> None:
        with self._database.write(urgent=True) as tx:
            tx.execute(_INSERT, [{"body": e.body, "received_at": e.received_at} for e in group])
        for written in group:
            written.stored = True


def replay_set_aside(tx: Transaction) -> int:
    """Queue every callback that was set aside, and return how many there were."""
    return _clear_set_aside(tx, status="waiting", retry_at=0.0, tries=0)


def dismiss_set_aside(tx: Transaction) -> int:
    """Keep them, but stop showing them to the operator."""
    return _clear_set_aside(tx, status="dismissed")


def _clear_set_aside(tx: Transaction, **values: object) -> int:
    update = callbacks.update().where(callbacks.c.status == "set_aside")
    count = tx.execute(update.values(**values)).rowcount
    alerts.solve(tx, AlertKind.CALLBACK_SET_ASIDE, "callbacks")
    return count
