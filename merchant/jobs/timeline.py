"""Advancing the subscriptions whose next moment has come."""

from collections.abc import Sequence

import sqlalchemy as sa

from merchant.context import Context
from merchant.jobs import set_aside
from merchant.jobs.turn import Turn
from merchant.storage import accounts
from merchant.storage.tables import subscriptions


def advance_subscriptions(context: Context, turn: Turn) -> None:
    def advance(ids: Sequence[str]) -> None:
        with context.database.write() as tx, accounts.changing(tx, ids, context.clock.now()):
            pass  # loading advances them, and leaving saves them

    with context.database.read() as tx:
        awake = subscriptions.c.wake_at <= context.clock.now()
        ids = sorted(tx.execute(sa.select(subscriptions.c.id).where(awake)).scalars())
    set_aside.work_through(turn, ids, advance)
