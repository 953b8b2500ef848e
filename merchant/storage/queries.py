"""The billing run's queries that span tables."""

from typing import NamedTuple, cast

import sqlalchemy as sa

from merchant.rules.alerts import AlertKind
from merchant.rules.records import Plan
from merchant.storage.tables import alerts, attempts, authorizations, payments, plans, subscriptions
from merchant.storage.transaction import Condition, Transaction

# Spelled as in its partial index, because a database picks that by the query's text.
IS_DISPUTED = cast(Condition, sa.text("disputed"))


class Due(NamedTuple):
    """A subscription that our own schedule calls due. Small, since a run holds them all."""

    subscription_id: str
    plan: Plan
    user_hash: str | None
    next_pay_time: int | None
    charged_until: int | None
    bill_at: int
    has_paid: bool
    has_failed: bool  # last time, through no fault of the customer

    @property
    def chain(self) -> tuple[int, str]:
        return int(self.plan.chain_id), self.plan.chain_family


def due(tx: Transaction, now: int) -> dict[str, Due]:
    """By gateway key. One whose row contradicts our records, or whose plan is held, is left out."""
    mismatched = sa.select(alerts.c.subject).where(alerts.c.kind == AlertKind.ROW_MISMATCH)
    query = (
        sa.select(
            authorizations.c.gateway_key,
            subscriptions.c.id,
            subscriptions.c.plan_id,
            authorizations.c.user_hash,
            authorizations.c.next_pay_time,
            authorizations.c.charged_until,
            subscriptions.c.bill_at,
            authorizations.c.last_tx_hash.is_not(None),
            subscriptions.c.backoffs > 0,
        )
        .join_from(
            subscriptions, authorizations, authorizations.c.id == subscriptions.c.authorization_id
        )
        .where(subscriptions.c.bill_at <= now, authorizations.c.id.not_in(mismatched))
        .where(*(subscriptions.c.plan_id != id for id in held_plans(tx)))
    )
    by_id = {plan.id: plan for plan in tx.find(Plan)}
    return {key: Due(id, by_id[plan_id], *rest) for key, id, plan_id, *rest in tx.execute(query)}


def held_plans(tx: Transaction) -> set[str]:
    """Those for which the gateway has reported another price, and never the plan's own."""
    disputed = sa.select(payments.c.plan_id).where(IS_DISPUTED)
    paid_its_price = sa.exists().where(
        payments.c.plan_id == plans.c.id,
        payments.c.amount == plans.c.amount,
        payments.c.source == "callback",
    )
    query = sa.select(plans.c.id).where(plans.c.id.in_(disputed), ~paid_its_price)
    return set(tx.execute(query).scalars())


def lock_open_attempts(tx: Transaction, batch_id: str) -> dict[str, str]:
    """Lock a batch's unsettled subscriptions, and return each open attempt's gateway key."""
    is_open = attempts.c.batch_id == batch_id, attempts.c.closed_at.is_(None)
    if tx.is_postgres:
        theirs = subscriptions.c.id.in_(sa.select(attempts.c.subscription_id).where(*is_open))
        rows = sa.select(subscriptions.c.id).where(theirs).order_by(subscriptions.c.id)
        tx.execute(rows.with_for_update(key_share=True))
    query = sa.select(attempts.c.id, authorizations.c.gateway_key).join_from(
        attempts, authorizations
    )
    return {row.id: row.gateway_key for row in tx.execute(query.where(*is_open))}
