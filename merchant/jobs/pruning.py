"""Deleting what is only useful for a while. Payments, intents, attempts and events are kept."""

import sqlalchemy as sa

from merchant.context import Context
from merchant.jobs.turn import Turn
from merchant.rules.calendar import DAY
from merchant.storage.tables import callbacks, deliveries, idempotency_keys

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
    for table, condition in expired.items():
        while True:
            turn.checkpoint()
            # Found in a read, so that a long scan holds no lock.
            with context.database.read() as tx:
                some = sa.select(table.c.id).where(condition).limit(ROWS_PER_TRANSACTION)
                ids = tx.execute(some).scalars().all()
            if not ids:
                break
            with context.database.write() as tx:
                tx.execute(table.delete().where(table.c.id.in_(ids)))
