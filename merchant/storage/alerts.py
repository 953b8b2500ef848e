"""Open alerts. Raising one that is already open only refreshes its message."""

import logging
from dataclasses import replace

from merchant import views
from merchant.rules.alerts import Alert, AlertKind
from merchant.storage import outbox
from merchant.storage.database import Database
from merchant.storage.tables import alerts
from merchant.storage.transaction import Condition, Transaction, columns_of

log = logging.getLogger(__name__)

LONGEST_MESSAGE = 2000
LONGEST_SUBJECT = 300


def raise_alert(tx: Transaction, alert: Alert, sequence: int | None = None) -> None:
    subject, message = _storable(alert.subject, LONGEST_SUBJECT), _storable(alert.message)
    alert = replace(alert, subject=subject, message=message)
    if tx.insert_if_absent(alerts, columns_of(alert)):
        log.warning(alert.message, extra={"alert": alert.kind, "subject": alert.subject})
        data, id = views.alert(alert), alert.subscription_id
        event = outbox.new_event("operator.alert", data, alert.raised_at, id, sequence)
        outbox.publish(tx, [event])
    else:
        update = alerts.update().where(*_named(alert.kind, alert.subject))
        tx.execute(update.values(message=alert.message))


def solve(tx: Transaction, kind: AlertKind, subject: str) -> bool:
    return tx.execute(alerts.delete().where(*_named(kind, subject))).rowcount > 0


def is_open(tx: Transaction, kind: AlertKind, subject: str) -> bool:
    return tx.count(alerts, *_named(kind, subject)) > 0


def report(
    database: Database, kind: AlertKind, subject: str, problem: str | None, now: int
) -> None:
    """Keep an alert open exactly while there is a problem. Writes only if that changes anything."""
    with database.read() as tx:
        open_alerts = tx.find(Alert, *_named(kind, subject))
    if [alert.message for alert in open_alerts] == ([_storable(problem)] if problem else []):
        return
    with database.write(incidental=True) as tx:
        if problem:
            raise_alert(tx, Alert(kind=kind, subject=subject, message=problem, raised_at=now))
        else:
            solve(tx, kind, subject)


def _named(kind: AlertKind, subject: str) -> tuple[Condition, Condition]:
    return alerts.c.kind == kind, alerts.c.subject == _storable(subject, LONGEST_SUBJECT)


def _storable(text: str, longest: int = LONGEST_MESSAGE) -> str:
    """An alert may quote the very text that the database has just refused."""
    return text[:longest].replace("\0", "?").encode(errors="replace").decode()
