"""Deleting what is only useful for a while. Payments, intents, attempts and events are kept."""

from collections.abc import Sequence

import sqlalchemy as sa

from merchant.context import Context
from merchant.jobs import set_aside
from merchant.jobs.turn import Turn
from merchant.rules.calendar import DAY
from merchant.storage.tables import callbacks, deliveries, idempotency_keys
from merchant.storage.transaction import Condition

CALLBACK_DAYS = 90
DELIVERY_DAYS = 30
IDEMPOTENCY_DAYS = 1
ROWS_PER_TRANSACTION = 2000


def prune(context: Context, turn: Turn) -> None:
    now = context.clock.now()
    expired = {
        callbacks: callbacks.c.status.in_(["applied", "dismissed"])
        & (callbacks.c.received_at < now - CALLBACK_DAYS * DAY),
        deliveries: deliveries.c.next_attempt_at.is_(None)
        & (deliveries.c.created_at < now - DELIVERY_DAYS * DAY),
        idempotency_keys: idempotency_keys.c.created_at < now - IDEMPOTENCY_DAYS * DAY,
    }
    refused = [
        f"{id} of {table.name}"
        for table, condition in expired.items()
        for id in _prune_table(context, turn, table, condition)
    ]
    set_aside.report(context, "expired row", refused)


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
