"""Deleting what is only useful for a while. Whatever concerns a payment is kept."""

import time
from collections.abc import Sequence

import sqlalchemy as sa

from merchant.checkout import abandoned
from merchant.context import Context
from merchant.jobs import set_aside
from merchant.jobs.turn import Turn
from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.calendar import DAY, HOUR
from merchant.storage.tables import (
    alerts,
    callbacks,
    deliveries,
    idempotency_keys,
    messages,
    sign_in_tries,
)
from merchant.storage.transaction import Condition

CALLBACK_DAYS = 90
DELIVERY_DAYS = 30
IDEMPOTENCY_DAYS = 1
MESSAGE_DAYS = 90
ROWS_PER_TRANSACTION = 2000
CHECKOUTS_PER_TRANSACTION = 20


def prune(context: Context, turn: Turn) -> None:
    now = context.clock.now()
    expired = {
        callbacks: callbacks.c.status.in_(["applied", "dismissed"])
        & (callbacks.c.received_at < now - CALLBACK_DAYS * DAY),
        deliveries: deliveries.c.next_attempt_at.is_(None)
        & (deliveries.c.created_at < now - DELIVERY_DAYS * DAY),
        messages: messages.c.next_try_at.is_(None)
        & (messages.c.created_at < now - MESSAGE_DAYS * DAY),
        idempotency_keys: idempotency_keys.c.created_at < now - IDEMPOTENCY_DAYS * DAY,
        sign_in_tries: sign_in_tries.c.expires_at < int(time.time()),
    }
    refused = [
        f"{id} of {table.name}"
        for table, condition in expired.items()
        for id in _prune_table(context, turn, table, condition)
    ]
    set_aside.report(context, "expired row", refused + _prune_checkouts(context, turn, now))
    _close_limit_alerts(context, now)


def _close_limit_alerts(context: Context, now: int) -> None:
    """Not when the limit lifts, or a long flood would open and close one every few minutes."""
    with context.database.read() as tx:
        kind, is_old = AlertKind.CHECKOUT_LIMIT, alerts.c.raised_at <= now - HOUR
        old = tx.find(Alert, alerts.c.kind == kind, is_old)
    for alert in old:
        context.report(kind, alert.subject, None)


def _prune_checkouts(context: Context, turn: Turn, now: int) -> list[str]:
    def delete(ids: Sequence[str]) -> None:
        with context.database.write() as tx:
            for id in ids:
                abandoned.delete(tx, id, now)

    with context.database.read() as tx:
        ids = abandoned.find(tx, now)
    return turn.in_chunks(ids, delete, CHECKOUTS_PER_TRANSACTION)


def _prune_table(
    context: Context, turn: Turn, table: sa.Table, expired: Condition
) -> list[int | str]:
    """Returns the rows that the database would not delete."""

    def delete(ids: Sequence[int | str]) -> None:
        with context.database.write() as tx:
            tx.execute(table.delete().where(table.c.id.in_(ids)))

    refused: list[int | str] = []
    while len(refused) < ROWS_PER_TRANSACTION:  # with more, the fault is not in single rows
        turn.checkpoint()
        # Found in a read, so that a long scan holds no lock.
        with context.database.read() as tx:
            some = sa.select(table.c.id).where(expired, table.c.id.not_in(refused))
            ids = tx.execute(some.limit(ROWS_PER_TRANSACTION)).scalars().all()
        if not ids:
            break
        refused += turn.in_chunks(ids, delete, ROWS_PER_TRANSACTION)
    return refused
