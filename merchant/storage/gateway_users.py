"""The names under which the gateway knows our customers.

A customer's first name is their ID. A gateway that gives one subscription to each user and plan
needs more than one: `cus_…-2`, `cus_…-3` and so on. Where it wants an integer, a customer has a
block of numbers instead.
"""

import hashlib
import re
from collections.abc import Collection
from itertools import count

import sqlalchemy as sa

from merchant.storage.tables import authorizations, customers, subscriptions
from merchant.storage.transaction import Transaction

_BLOCK = 64
_NUMBERS = range(2**24, 2**31, _BLOCK)  # they fit an int32
_user = authorizations.c.gateway_user_id
_linked = authorizations.join(subscriptions, subscriptions.c.id == authorizations.c.subscription_id)


def first(tx: Transaction, customer_id: str, *, as_number: bool) -> str:
    if not as_number:
        return customer_id
    if blocks := list(filter(None, map(_block, _used_by(tx, customer_id)))):
        return str(min(blocks))
    digests = (hashlib.sha256(f"{customer_id} {n}".encode()).digest() for n in count())
    numbers = (str(_NUMBERS[int.from_bytes(each) % len(_NUMBERS)]) for each in digests)
    return next(each for each in numbers if not tx.count(authorizations, _user == each))


def unused(tx: Transaction, customer_id: str, *, as_number: bool) -> str | None:
    """Another name for the customer, or None if their block of numbers is used up."""
    start, used = first(tx, customer_id, as_number=as_number), _used_by(tx, customer_id)
    if as_number:
        names = [str(int(start) + n) for n in range(1, _BLOCK)]
    else:
        names = [f"{start}-{n}" for n in range(2, len(used) + 3)]
    return next((name for name in names if name not in used), None)


def customers_of(tx: Transaction, users: Collection[str]) -> dict[str, str]:
    """The customer's ID for each of these users whom Paycycle named."""
    ids = {user: re.sub(r"-[0-9]+$", "", user) for user in users}
    query = sa.select(customers.c.id).where(customers.c.id.in_(set(ids.values())))
    existing = set(tx.execute(query).scalars())
    found = {user: id for user, id in ids.items() if id in existing}
    if blocks := {user: str(block) for user in users if (block := _block(user))}:
        named = _user.in_(set(blocks.values())), authorizations.c.link_url.is_not(None)
        pairs = sa.select(_user, subscriptions.c.customer_id).select_from(_linked).where(*named)
        owners = {row.gateway_user_id: row.customer_id for row in tx.execute(pairs)}
        found |= {user: owners[block] for user, block in blocks.items() if block in owners}
    return found


def _used_by(tx: Transaction, customer_id: str) -> set[str]:
    theirs = subscriptions.c.customer_id == customer_id, authorizations.c.link_url.is_not(None)
    return set(tx.execute(sa.select(_user).select_from(_linked).where(*theirs)).scalars())


def _block(user: str) -> int | None:
    start = int(user) // _BLOCK * _BLOCK if re.fullmatch(r"[0-9]{8,10}", user) else 0
    return start if start in _NUMBERS else None
