"""Forgetting the stored replies to idempotent requests, without letting the requests repeat."""

import hashlib
from contextlib import suppress

import sqlalchemy as sa

from merchant.storage.tables import idempotency_keys as keys
from merchant.storage.transaction import Transaction
from merchant.vault import Vault, WrongKey


def tombstone(key: str) -> str:
    """What stands for a key once its reply is forgotten. A backend may have put a name in a key.

    No real key has a tab in it.
    """
    return f"erased\t{hashlib.sha256(key.encode()).hexdigest()}"


def forget(tx: Transaction, vault: Vault, customer_id: str) -> None:
    theirs = list(
        tx.execute(sa.select(keys.c.id).where(keys.c.customer_id == customer_id)).scalars()
    )
    # Those from before replies named their customer, which are pruned within a day.
    unnamed = keys.c.customer_id.is_(None), keys.c.reply.is_not(None)
    for key, reply in tx.execute(sa.select(keys.c.id, keys.c.reply).where(*unnamed)).all():
        with suppress(WrongKey):
            theirs += [key] if customer_id in vault.open(reply) else []
    if theirs:
        this = keys.update().where(keys.c.id == sa.bindparam("key"))
        update = this.values(id=sa.bindparam("stone"), fingerprint="", reply=None, customer_id="")
        tx.execute(update, [{"key": key, "stone": tombstone(key)} for key in theirs])
