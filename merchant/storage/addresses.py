"""Finding customers by e-mail address, however it is spelt."""

from typing import cast

import sqlalchemy as sa

from merchant import addresses
from merchant.rules.records import Customer
from merchant.storage import tables
from merchant.storage.transaction import Condition, Transaction


def customers_at(tx: Transaction, address: str) -> list[Customer]:
    """Oldest first."""
    key, columns = addresses.key(address), tables.customers.c
    found = tx.find(Customer, sa.func.lower(columns.email).in_([key, f"{key}."]))
    # A database folds only ASCII reliably, so the few other addresses are compared here.
    unusual = sa.text(tables.EMAIL_IS_NOT_ASCII[tx.connection.dialect.name])
    rows = tx.execute(sa.select(columns.id, columns.email).where(cast(Condition, unusual)))
    found += tx.find_in(Customer, "id", [id for id, email in rows if addresses.key(email) == key])
    return sorted({each.id: each for each in found}.values(), key=lambda each: each.id)


def lock(tx: Transaction, address: str) -> None:
    """Make others who ask about this address wait, even if no customer has it yet."""
    if tx.is_postgres:
        number = sa.func.hashtext(addresses.key(address))
        tx.execute(sa.select(sa.func.pg_advisory_xact_lock(number)))
