"""What waits for the operator: alerts, callbacks that were set aside, and open batches."""

from typing import Any

import sqlalchemy as sa

from merchant.context import Context
from merchant.jobs.callbacks import apply_callbacks
from merchant.jobs.turn import Turn
from merchant.ops.errors import OpsError
from merchant.rules.alerts import NOT_DISMISSIBLE, REMEDIES, Alert, AlertKind
from merchant.rules.calendar import iso
from merchant.rules.records import Batch
from merchant.storage import activity, alerts, controls, inbox, tables
from merchant.storage.records import Callback
from merchant.storage.transaction import Transaction

Row = dict[str, Any]


def billing_status(context: Context) -> Row:
    with context.database.read() as tx:
        hold = controls.current_hold(tx)
        due = tables.subscriptions.c.bill_at <= context.clock.now()
        return {
            "held": hold is not None,
            "reason": hold.reason if hold else None,
            "since": iso(hold.since) if hold else None,
            "restored": bool(hold and hold.reconcile_after),
            "due": tx.count(tables.subscriptions, due),
            "in_flight": tx.count(tables.attempts, tables.attempts.c.closed_at.is_(None)),
        }


def open_alerts(tx: Transaction) -> list[Row]:
    return [
        {
            "kind": alert.kind,
            "subject": alert.subject,
            "raised_at": iso(alert.raised_at),
            "message": alert.message,
            "remedy": REMEDIES[alert.kind],
        }
        for alert in tx.find(Alert, order_by=[tables.alerts.c.raised_at])
    ]


def dismiss_alerts(tx: Transaction, kind: str, subject: str | None) -> int:
    if kind not in set(AlertKind):
        raise OpsError(f"{kind!a} is not a kind of alert; they are {', '.join(AlertKind)}")
    if why := NOT_DISMISSIBLE.get(AlertKind(kind)):
        raise OpsError(f"{kind} cannot be dismissed: {why}")
    found = tx.find(Alert, tables.alerts.c.kind == kind)
    chosen = [alert for alert in found if subject in (None, alert.subject)]
    if not chosen:
        raise OpsError("no such alert is open")
    return sum(alerts.solve(tx, alert.kind, alert.subject) for alert in chosen)


def callbacks(tx: Transaction, status: str, limit: int) -> list[Row]:
    """Newest first."""
    columns = tables.callbacks.c
    where = [] if status == "all" else [columns.status == status]
    return [
        {
            "id": each.id,
            "status": each.status,
            "received_at": iso(each.received_at),
            "subscription_id": each.subscription_id,
            "summary": each.summary,
            "body": each.body.decode(errors="replace"),
        }
        for each in tx.find(Callback, *where, order_by=[columns.id.desc()], limit=limit)
    ]


def replay_callbacks(context: Context) -> tuple[int, int]:
    """Returns how many were queued, and how many are set aside again after one try here."""
    with context.database.write() as tx:
        queued = inbox.replay_set_aside(tx)
        activity.record(tx, context.clock.now(), "callbacks.replay")
    apply_callbacks(context, Turn(forced=True))
    with context.database.read() as tx:
        return queued, tx.count(tables.callbacks, tables.callbacks.c.status == "set_aside")


def open_batches(tx: Transaction) -> list[Row]:
    attempts, batches = tables.attempts.c, tables.batches.c
    query = sa.select(attempts.batch_id, sa.func.count()).where(attempts.closed_at.is_(None))
    waiting = {row[0]: row[1] for row in tx.execute(query.group_by(attempts.batch_id))}
    return [
        {
            "id": batch.id,
            "status": batch.status,
            "chain_id": batch.chain_id,
            "signer": batch.signer_kind,
            "size": batch.size,
            "unsettled": waiting.get(batch.id, 0),
            "created_at": iso(batch.created_at),
            "tx_hashes": batch.tx_hashes,
        }
        for batch in tx.find(Batch, batches.check_at.is_not(None), order_by=[batches.id])
    ]
