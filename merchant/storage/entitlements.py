"""Reading what a customer is entitled to. Every gated page asks, so it takes one query."""

import sqlalchemy as sa

from merchant.rules.account import Account
from merchant.rules.errors import NotFound
from merchant.rules.records import Grant, Plan, Subscription
from merchant.storage import accounts, packing
from merchant.storage.tables import customers, grants, plans, subscriptions
from merchant.storage.transaction import Transaction


def _query() -> sa.Executable:
    customer_id = sa.bindparam("id", type_=sa.Text)
    theirs = subscriptions.c.customer_id == customer_id
    held = theirs, grants.c.subscription_id == subscriptions.c.id, grants.c.superseded_at.is_(None)
    plan_ids = sa.union_all(
        sa.select(subscriptions.c.plan_id).where(theirs), sa.select(grants.c.plan_id).where(*held)
    )
    return sa.select(
        packing.select(subscriptions).where(theirs).scalar_subquery(),
        packing.select(grants).where(*held).scalar_subquery(),
        packing.select(plans).where(plans.c.id.in_(plan_ids)).scalar_subquery(),
    ).where(customers.c.id == customer_id)


_QUERY = _query()


def accounts_of(tx: Transaction, customer_id: str, now: int) -> list[Account]:
    """As they stand at `now`, but perhaps with only their plans and grants: enough for access."""
    row = tx.execute(_QUERY, {"id": customer_id}).first()
    if row is None:
        raise NotFound("customer")
    stored = packing.unpack(Subscription, row[0])
    if any(each.wake_at is not None and each.wake_at <= now for each in stored):
        # Time has changed something that the worker has not saved yet.
        return accounts.of_customer(tx, customer_id, now)
    terms = {plan.id: plan for plan in packing.unpack(Plan, row[2])}
    found = {each.id: Account(now=now, subscription=each, plans=terms) for each in stored}
    for grant in sorted(packing.unpack(Grant, row[1]), key=lambda grant: grant.number):
        found[grant.subscription_id].grants.append(grant)
    return list(found.values())
