"""Reading what a customer is entitled to. Every gated page asks, so it takes one query."""

from functools import lru_cache

import sqlalchemy as sa

from merchant.rules.account import Account
from merchant.rules.errors import NotFound
from merchant.rules.records import Grant, Plan, Subscription
from merchant.storage import accounts, packing
from merchant.storage.database import Database
from merchant.storage.tables import customers, grants, plans, subscriptions

_CUSTOMER_ID = sa.bindparam("id", type_=sa.Text)
_THEIRS = subscriptions.c.customer_id == _CUSTOMER_ID
_HELD = _THEIRS, grants.c.subscription_id == subscriptions.c.id, grants.c.superseded_at.is_(None)
_QUERY = sa.select(
    packing.select(subscriptions).where(_THEIRS).scalar_subquery(),
    packing.select(grants).where(*_HELD).scalar_subquery(),
    packing.select(plans).where(*_HELD, plans.c.id == grants.c.plan_id).scalar_subquery(),
).where(customers.c.id == _CUSTOMER_ID)


def accounts_of(database: Database, customer_id: str, now: int) -> list[Account]:
    """As they stand at `now`, but perhaps with only their grants: enough for access and quota."""
    row = database.first_row(_QUERY, id=customer_id)
    if row is None:
        raise NotFound("customer")
    stored = packing.unpack(Subscription, row[0])
    if any(each.wake_at is not None and each.wake_at <= now for each in stored):
        # Time has changed something that the worker has not saved yet.
        with database.read() as tx:
            return accounts.of_customer(tx, customer_id, now)
    found = {each.id: Account(now=now, subscription=each, plans=_plans(row[2])) for each in stored}
    for grant in sorted(packing.unpack(Grant, row[1]), key=lambda grant: grant.number):
        found[grant.subscription_id].grants.append(grant)
    return list(found.values())


@lru_cache(256)
def _plans(packed: str) -> dict[str, Plan]:
    """It cannot be stale: the key is the rows themselves, as they were just read."""
    return {plan.id: plan for plan in packing.unpack(Plan, packed)}
