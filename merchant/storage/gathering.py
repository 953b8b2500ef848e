"""Which renewals could wait for others, and which ones the billing run has let wait."""

import sqlalchemy as sa

from merchant.rules.gathering import PastCharge, Renewal
from merchant.rules.records import AttemptStatus, IntentStatus, Plan, Status
from merchant.storage import controls, tables
from merchant.storage.transaction import Condition, Transaction

WAITING = "gathered renewals"
# A contract is judged by the last charges of the plan's most recent payers.
PAYERS_SAMPLED = 20
CHARGES_SAMPLED = 200

ours, links = tables.subscriptions.c, tables.authorizations.c
attempts, intents, payments = tables.attempts.c, tables.intents.c, tables.payments.c


def renewals(tx: Transaction, now: int, due_after: int) -> dict[str, Renewal]:
    """By subscription: those that are due, and are no first payment, retry or approved charge."""
    tried = sa.exists().where(
        attempts.subscription_id == ours.id, attempts.created_at >= ours.due_at
    )
    approved = sa.exists().where(
        intents.id == ours.intent_id, intents.approved, intents.status != IntentStatus.SUCCEEDED
    )
    query = (
        sa.select(
            ours.id, ours.plan_id, ours.anchor, ours.due_at, links.next_pay_time, ours.cancel_at
        )
        .join_from(tables.subscriptions, tables.authorizations, links.id == ours.authorization_id)
        .where(ours.bill_at > due_after, ours.bill_at <= now, ~tried, ~approved)
        # Its access runs on from the period that has just ended, and this wallet paid before.
        .where(ours.status == Status.ACTIVE, ours.paid_through == ours.due_at)
        .where(ours.anchor.is_not(None), links.charged_until.is_not(None))
        .where(links.next_pay_time.is_not(None))
    )
    plans = {plan.id: plan for plan in tx.find(Plan) if plan.interval}
    rows = tx.execute(query)
    return {id: Renewal(plans[plan], *rest) for id, plan, *rest in rows if plan in plans}


def past_charges(tx: Transaction, plan: Plan) -> list[PastCharge]:
    payers = (
        sa.select(payments.subscription_id)
        .where(payments.plan_id == plan.id, payments.amount == plan.amount)
        .order_by(payments.created_at.desc())
        .limit(PAYERS_SAMPLED)
    )
    query = (
        sa.select(
            attempts.created_at,
            payments.created_at,
            attempts.cycle,
            payments.next_pay_time,
            payments.plan_id,
        )
        .join_from(tables.payments, tables.attempts, attempts.intent_id == payments.intent_id)
        .where(payments.subscription_id.in_(tx.execute(payers).scalars().all()))
        .where(attempts.status == AttemptStatus.SUCCEEDED)
        .where(attempts.cycle.is_not(None), payments.next_pay_time.is_not(None))
        .order_by(payments.created_at.desc())
        .limit(CHARGES_SAMPLED)
    )
    # Filtered here, because a condition on the plan makes SQLite walk all of that plan's payments.
    return [PastCharge(*times) for *times, plan_id in tx.execute(query) if plan_id == plan.id]


def waiting(tx: Transaction) -> dict[str, int]:
    """By subscription, until when the billing run has let it wait."""
    return controls.get(tx, WAITING) or {}


def note_waiting(tx: Transaction, deadlines: dict[str, int]) -> None:
    controls.put(tx, WAITING, deadlines)


def is_overdue(tx: Transaction, since: int) -> Condition:
    """For a subscription that should have been charged by then. A gathered wait does not count."""
    excused = [id for id, until in waiting(tx).items() if until > since]
    return (ours.bill_at <= since) & ours.id.not_in(excused)
