"""Grants take the place of the fields from which access and quota were worked out.

Each subscription gets grants for its present period and for any that it paid ahead, such that its
access and its next charge stay as they were. Earlier periods remain on record as payment intents.
"""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import sqlalchemy as sa
from alembic import op

from merchant.rules.calendar import DAY, Interval

revision = "0003"
down_revision = "0002"

CHUNK = 5000
# `paid_rate` was the price of one second, in a token with this many decimals.
RATE_DECIMALS = 48
SETTLING = 3 * DAY
REPLACED = (
    *("period_start", "period_end", "paid_rate", "covered_until"),
    *("former_plan_id", "former_plan_until"),
)

Row = Any
Grant = dict[str, Any]

_SUBSCRIPTIONS = sa.text(
    f"SELECT id, plan_id, status, anchor, due_at, paid_through, trial_end, effective_end,"
    f" failed_at, quota_window, wake_at, {', '.join(REPLACED)}"
    f" FROM subscriptions WHERE id > :after ORDER BY id LIMIT :limit"
)
_PAYMENTS = sa.text(
    "SELECT s.id AS subscription_id, i.period_start, p.id FROM subscriptions s"
    " JOIN intents i ON i.subscription_id = s.id AND i.period_start >= s.period_start"
    " JOIN payments p ON p.intent_id = i.id"
    " WHERE s.id > :after AND s.id <= :last"
    " AND i.subscription_id > :after AND i.subscription_id <= :last ORDER BY p.id"
)
_UPDATE = sa.text(
    "UPDATE subscriptions SET announced_access = :access, wake_at = :wake_at,"
    " quota_window = :quota_window WHERE id = :id"
)


def upgrade() -> None:
    connection = op.get_bind()
    grants = _create_grants()
    _add_columns()
    plans = {plan.id: plan for plan in connection.execute(sa.text("SELECT * FROM plans"))}
    for after, rows in _chunks(connection):
        paid = connection.execute(_PAYMENTS, {"after": after, "last": rows[-1].id})
        payments = {(each.subscription_id, each.period_start): each.id for each in paid}
        held = [(row, each) for row in rows if (each := _grants_of(row, plans, payments))]
        if held:
            connection.execute(grants.insert(), [grant for _, each in held for grant in each])
            connection.execute(_UPDATE, [_changes(row, each, plans) for row, each in held])
    op.create_index("grants_subscription", "grants", ["subscription_id", "superseded_at"])
    _note_other_prices(connection, plans)
    for name in REPLACED:
        op.drop_column("subscriptions", name)


def _create_grants() -> sa.Table:
    return op.create_table(
        "grants",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("subscription_id", sa.Text, sa.ForeignKey("subscriptions.id"), nullable=False),
        sa.Column("number", sa.Integer, nullable=False),
        sa.Column("plan_id", sa.Text, sa.ForeignKey("plans.id"), nullable=False),
        sa.Column("source", sa.Text, nullable=False),
        sa.Column("start", sa.BigInteger, nullable=False),
        sa.Column("end", sa.BigInteger),
        sa.Column("prorated", sa.Boolean, nullable=False),
        sa.Column("value", sa.Text, nullable=False),
        sa.Column("payment_id", sa.Text),
        sa.Column("renews_at", sa.BigInteger),
        sa.Column("cut_at", sa.BigInteger),
        sa.Column("cut_by", sa.Text),
        sa.Column("superseded_at", sa.BigInteger),
    )


def _add_columns() -> None:
    def add(table: str, name: str, kind: Any, default: Any = None) -> None:
        column = sa.Column(name, kind, nullable=default is None, server_default=default)
        op.add_column(table, column)

    add("plans", "on_unpaid", sa.Text, "expire")
    add("plans", "customer_can_pause", sa.Boolean, sa.false())
    add("plans", "one_trial_per_wallet", sa.Boolean, sa.false())
    add("plans", "overpaid_amount", sa.Text)
    add("plans", "retired", sa.Boolean, sa.false())
    add("subscriptions", "doubt_batch_id", sa.Text)
    add("subscriptions", "disputed_amount", sa.Text)
    add("subscriptions", "duplicate_known", sa.Boolean, sa.false())
    add("subscriptions", "sequence", sa.BigInteger, "0")
    add("subscriptions", "updated_at", sa.BigInteger)
    add("subscriptions", "announced_access", sa.Text, "null")
    add("authorizations", "needs_approval", sa.Boolean, sa.false())
    add("payments", "disputed", sa.Boolean, sa.false())
    where = sa.text("disputed")
    op.create_index(
        "payments_disputed", "payments", ["plan_id"], sqlite_where=where, postgresql_where=where
    )


def _chunks(connection: sa.Connection) -> Iterator[tuple[str, Sequence[Row]]]:
    after = ""
    while rows := connection.execute(_SUBSCRIPTIONS, {"after": after, "limit": CHUNK}).all():
        yield after, rows
        after = rows[-1].id


def _grants_of(row: Row, plans: dict[str, Row], payments: dict[Any, str]) -> list[Grant]:
    grants = []
    for number, (start, end) in enumerate(_periods(row, plans[row.plan_id]), 1):
        on_former = row.former_plan_id and start < (row.former_plan_until or 0)
        plan = plans[row.former_plan_id if on_former else row.plan_id]
        payment_id = payments.get((row.id, start))
        source = _source(row, end, payment_id)
        unit = 10 ** (RATE_DECIMALS - plan.decimals)
        value = (int(row.paid_rate) * (end - start) + unit // 2) // unit if end else plan.amount
        grants.append(
            {
                "id": f"gr_{row.id.partition('_')[2]}{number:x}",
                "subscription_id": row.id,
                "number": number,
                "plan_id": plan.id,
                "source": source,
                "start": start,
                "end": end,
                "prorated": False,  # a credit that was given keeps the whole quota it came with
                "value": str(value),
                "payment_id": payment_id if source == "payment" else None,
                "renews_at": None,
            }
        )
    if grants:
        grants[-1]["renews_at"] = _renews_at(row, plans[grants[-1]["plan_id"]])
    return grants


def _periods(row: Row, plan: Row) -> Iterator[tuple[int, int | None]]:
    if row.period_start is None:
        if row.due_at is not None and row.status in ("active", "past_due", "paused"):
            yield row.due_at, row.due_at  # active since its approval, and not paid yet
        return
    start, end = row.period_start, row.period_end
    yield start, end
    while end is not None and end < (row.paid_through or 0):
        start, end = end, row.paid_through
        if plan.interval_unit and row.anchor is not None and row.anchor <= start:
            interval = Interval(plan.interval_unit, plan.interval_count)
            end = min(interval.period_at(row.anchor, start).end or end, end)
        yield start, end


def _source(row: Row, end: int | None, payment_id: str | None) -> str:
    if row.period_start is None:
        return "approval"
    if row.trial_end is not None and end == row.trial_end and not payment_id:
        return "trial"
    return "credit" if row.former_plan_id and row.covered_until is None else "payment"


def _renews_at(row: Row, plan: Row) -> int | None:
    """Late enough that a wait or a grace which has begun ends when it would have."""
    times, wait = [row.covered_until or 0], plan.max_wait_days * DAY
    if row.failed_at is not None and row.failed_at > (row.paid_through or row.due_at or 0) + wait:
        times.append(row.failed_at)
    if row.paid_through is not None and (row.due_at or 0) > row.paid_through:
        times.append(row.due_at + wait - min(wait, SETTLING))  # a resume or a change moved it
    return max(times) or None


def _changes(row: Row, grants: list[Grant], plans: dict[str, Row]) -> dict[str, Any]:
    """Note the access that a backend knows of, and have the worker look when that next changes."""
    first, access, wake_at = grants[0], None, row.wake_at
    if row.status not in ("pending", "expired"):
        until = row.effective_end if row.status == "cancelled" else grants[-1]["end"]
        access = [first["plan_id"], until, json.loads(plans[first["plan_id"]].features)]
        times = [wake_at, first["end"], row.failed_at]
        wake_at = min((time for time in times if time is not None), default=None)
    window = first["start"] if row.quota_window == 0 else row.quota_window
    return {"id": row.id, "access": json.dumps(access), "wake_at": wake_at, "quota_window": window}


def _note_other_prices(connection: sa.Connection, plans: dict[str, Row]) -> None:
    """A plan that was overpaid goes on billing. A short payment that waits can now be accepted."""
    amounts = sa.text(
        "SELECT DISTINCT p.plan_id, p.amount FROM payments p JOIN plans ON plans.id = p.plan_id"
        " WHERE p.amount != plans.amount AND p.source = 'callback'"
    )
    note = sa.text("UPDATE plans SET overpaid_amount = :amount WHERE id = :plan_id")
    for each in sorted(connection.execute(amounts), key=lambda each: int(each.amount)):
        if int(each.amount) > int(plans[each.plan_id].amount):
            connection.execute(note, each._asdict())
    op.execute(
        "UPDATE payments SET disputed = true WHERE id IN (SELECT p.id FROM intents i"
        " JOIN subscriptions s ON s.id = i.subscription_id AND s.intent_id = i.id"
        " JOIN payments p ON p.subscription_id = s.id AND p.tx_hash = i.tx_hash"
        " WHERE i.status = 'requires_action' AND p.plan_id = s.plan_id AND p.intent_id IS NULL)"
    )
    op.execute(
        "UPDATE subscriptions SET disputed_amount = (SELECT max(amount) FROM payments"
        " WHERE subscription_id = subscriptions.id AND disputed)"
        " WHERE id IN (SELECT subscription_id FROM payments WHERE disputed)"
    )
    op.execute(
        "INSERT INTO alerts (kind, subject, message, subscription_id, raised_at)"
        " SELECT 'price_mismatch', subscription_id,"
        " 'a payment fell short of the plan''s price, so billing is held',"
        " subscription_id, min(created_at) FROM payments WHERE disputed GROUP BY subscription_id"
    )
