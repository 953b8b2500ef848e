"""Counting tries in the database, so that a limit holds across hosts. It keeps real time."""

import time

import sqlalchemy as sa

from merchant.storage.tables import sign_in_tries as tries
from merchant.storage.transaction import Transaction


class Throttled(Exception):
    def __init__(self, source: str, seconds: int) -> None:
        super().__init__(f"wait {seconds} seconds")
        self.source, self.seconds = source, seconds


def use_a_try(tx: Transaction, source: str, limit: int, seconds: int) -> None:
    """Allow `limit` tries within `seconds` of the first.

    The update locks the row, so that tries sent together are counted one by one.
    """
    columns, now = tries.c, int(time.time())
    lapsed, fresh = columns.expires_at <= now, now + seconds
    count = (
        tries.update()
        .where(columns.id == source)
        .values(
            tries=sa.case((lapsed, 1), else_=columns.tries + 1),
            expires_at=sa.case((lapsed, fresh), else_=columns.expires_at),
        )
        .returning(columns.tries, columns.expires_at)
    )
    while not (row := tx.execute(count).first()):
        tx.insert_if_absent(tries, {"id": source, "tries": 0, "expires_at": fresh})
    if row.tries > limit:
        raise Throttled(source, row.expires_at - now)


def require_a_try(tx: Transaction, source: str, limit: int) -> None:
    """Only reads, so that a flood can be refused without taking the write lock."""
    columns, now = tries.c, int(time.time())
    spent = columns.id == source, columns.tries >= limit, columns.expires_at > now
    if until := tx.execute(sa.select(columns.expires_at).where(*spent)).scalar():
        raise Throttled(source, until - now)
