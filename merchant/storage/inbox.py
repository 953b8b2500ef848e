"""Storing verified callbacks."""

import hashlib
import threading
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import sqlalchemy as sa
from sqlalchemy.exc import DBAPIError

from merchant.rules.alerts import Alert, AlertKind
from merchant.storage import alerts, tables
from merchant.storage.database import Database
from merchant.storage.outages import is_outage
from merchant.storage.tables import callbacks
from merchant.storage.transaction import Transaction

_INSERT = callbacks.insert().values(status="waiting", retry_at=0.0, tries=0)
_OPEN = ("waiting", "set_aside")
_REFUSED = "incoming callback "
_IS_REFUSAL = (
    tables.alerts.c.kind == AlertKind.RECORD_SET_ASIDE,
    tables.alerts.c.subject.startswith(_REFUSED),
)
MOST_REFUSALS_ALERTED = 50
FLOOD = 100  # callbacks that have not had their first try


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
            self._write([entry])  # the refused callback may be another one of the group
        finally:
            with self._changed:
                self._writing = False
                self._changed.notify_all()

    def _write(self, group: list[_Entry]) -> None:
        with self._database.write(urgent=True) as tx:
            tx.execute(_INSERT, [{"body": e.body, "received_at": e.received_at} for e in group])
        for written in group:
            written.stored = True


def is_flooded(tx: Transaction) -> bool:
    untried = sa.select(callbacks.c.id).where(callbacks.c.retry_at == 0)
    return tx.execute(untried.limit(1).offset(FLOOD - 1)).first() is not None


def note_refusal(tx: Transaction, body: bytes, now: int) -> None:
    """Alert on a callback that the database would not store, until a repeat of it is stored."""
    if tx.count(tables.alerts, *_IS_REFUSAL) < MOST_REFUSALS_ALERTED:
        kind, subject = AlertKind.RECORD_SET_ASIDE, _subject(body)
        message = f"{subject} could not be stored, and was not acknowledged; see the log of `serve`"
        alerts.raise_alert(tx, Alert(kind=kind, subject=subject, message=message, raised_at=now))


def close_refusals(tx: Transaction, stored: Iterable[bytes]) -> None:
    repeated = tables.alerts.c.subject.in_([_subject(body) for body in stored])
    tx.execute(tables.alerts.delete().where(*_IS_REFUSAL, repeated))


def _subject(body: bytes) -> str:
    return _REFUSED + hashlib.sha256(body).hexdigest()[:12]


def replay_set_aside(tx: Transaction) -> int:
    """Queue every callback that was set aside, and return how many there were."""
    return _clear_set_aside(tx, status="waiting", retry_at=0.0, tries=0)


def dismiss_set_aside(tx: Transaction) -> int:
    """Keep them, but stop showing them to the operator."""
    aside = sa.select(callbacks.c.subscription_id).where(callbacks.c.status == "set_aside")
    owners = tables.subscriptions.c
    erased = sa.select(owners.id).where(owners.id.in_(aside), owners.erased)
    ids = list(tx.execute(erased).scalars())
    count = _clear_set_aside(tx, status="dismissed")
    forget(tx, ids)
    return count


def forget(
    tx: Transaction, subscription_ids: Collection[str], gateway_keys: Collection[str] = ()
) -> None:
    """Delete an erased customer's callbacks. One that may yet book money stays until it is done."""
    tx.flush()
    if subscription_ids:
        theirs = callbacks.c.subscription_id.in_(subscription_ids)
        tx.execute(callbacks.delete().where(theirs, callbacks.c.status.not_in(_OPEN)))
    if gateway_keys:
        before_import = callbacks.c.summary.in_([unmatched(key) for key in gateway_keys])
        tx.execute(callbacks.delete().where(callbacks.c.status == "dismissed", before_import))


def unmatched(gateway_key: str) -> str:
    return f"no subscription has the gateway ID {gateway_key}"


def _clear_set_aside(tx: Transaction, **values: object) -> int:
    update = callbacks.update().where(callbacks.c.status == "set_aside")
    count = tx.execute(update.values(**values)).rowcount
    alerts.solve(tx, AlertKind.CALLBACK_SET_ASIDE, "callbacks")
    return count
