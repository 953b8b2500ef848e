"""Finding customers by e-mail address, however it is spelt."""

from collections import defaultdict
from collections.abc import Iterable

import sqlalchemy as sa

from merchant import addresses
from merchant.rules.records import Customer
from merchant.storage import tables
from merchant.storage.transaction import Transaction

ADDRESSES_PER_QUERY = 500


def customers_at(tx: Transaction, address: str) -> list[Customer]:
    """Oldest first."""
    return customers_by_key(tx, [address])[addresses.key(address)]


def customers_by_key(tx: Transaction, wanted: Iterable[str]) -> dict[str, list[Customer]]:
    """The customers at any of these addresses, oldest first, under `addresses.key`."""
    keys, columns = sorted(set(map(addresses.key, wanted))), tables.customers.c
    found: dict[str, Customer] = {}
    for start in range(0, len(keys), ADDRESSES_PER_QUERY):
        some = keys[start : start + ADDRESSES_PER_QUERY]
        plain = sa.func.lower(columns.email).in_([*some, *(f"{key}." for key in some)])
        for condition in (plain, columns.email_key.in_(some) & columns.email_key.is_not(None)):
            found |= {each.id: each for each in tx.find(Customer, condition)}
    by_key = defaultdict(list)
    for id in sorted(found):
        by_key[addresses.key(found[id].email or "")].append(found[id])
    return by_key


def index(customer: Customer) -> None:
    """Call whenever `email` is set. A database folds only ASCII reliably, so others get a key."""
    email = customer.email or ""
    customer.email_key = None if email.isascii() else addresses.key(email)


def lock(tx: Transaction, address: str) -> None:
    """Make others who ask about this address wait, even if no customer has it yet."""
    if tx.is_postgres:
        number = sa.func.hashtext(addresses.key(address))
        tx.execute(sa.select(sa.func.pg_advisory_xact_lock(number)))
