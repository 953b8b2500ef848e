"""The overview's totals. Each is counted inside an index, by plan, and priced afterwards.

Amounts are stored as text and can exceed 64 bits, so the database never adds them up.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import sqlalchemy as sa

from merchant.rules import money
from merchant.rules.calendar import DAY
from merchant.rules.movements import PAYING
from merchant.rules.records import IntentStatus, Plan, Status
from merchant.storage import tables, tallies
from merchant.storage.tallies import counts, spans
from merchant.storage.transaction import Condition, Transaction

# One currency can have different decimals on different chains, so totals use the finest.
DECIMALS = money.MAX_DECIMALS
DUE_DAYS = 7
_PER_MONTH = {
    "day": Fraction(365, 12),
    "week": Fraction(52, 12),
    "month": Fraction(1),
    "year": Fraction(1, 12),
}

Plans = Mapping[str, Plan]


@dataclass
class Total:
    count: int = 0
    units: int = 0

    def add(self, plan: Plan, count: int, amount: int | None = None) -> None:
        each = plan.amount if amount is None else amount
        self.count += count
        self.units += count * money.rescale(each, plan.decimals, DECIMALS)


# By currency, a total for each span of time.
Series = dict[str, list[Total]]


@dataclass(frozen=True)
class Census:
    by_status: Counter[Status]
    # By plan: the active and past due subscriptions that are set to renew.
    renewing: Counter[str]


def currency_of(plan: Plan) -> str:
    return plan.currency.upper()


def census(tx: Transaction) -> Census:
    columns, result, statuses = tables.subscriptions.c, Census(Counter(), Counter()), list(Status)
    for id, index, count in counts(tx, columns.plan_id, [columns.status == s for s in statuses]):
        result.by_status[statuses[index]] += count
        if statuses[index] in PAYING:
            result.renewing[id] += count
    # Spelled as in its partial index.
    ending = sa.select(columns.status, columns.plan_id, sa.func.count()).where(
        sa.text("NOT auto_renew")
    )
    for status, id, count in tx.execute(ending.group_by(columns.status, columns.plan_id)):
        if status in PAYING:
            result.renewing[id] -= count
    return result


def monthly_revenue(plans: Plans, renewing: Mapping[str, int]) -> dict[str, Total]:
    totals = {currency_of(plan): Total() for plan in plans.values() if not plan.archived}
    for id, count in renewing.items():
        if (plan := plans[id]).interval_unit and count:
            total = totals.setdefault(currency_of(plan), Total())
            share = _PER_MONTH[plan.interval_unit] / plan.interval_count
            total.count += count
            total.units += int(count * share * money.rescale(plan.amount, plan.decimals, DECIMALS))
    return totals


def collected(tx: Transaction, plans: Plans, edges: Sequence[int]) -> Series:
    """Payments between each edge and the next, without those that were voided."""
    series, columns, plan = empty_series(len(edges) - 1), tables.payments.c, tables.plans.c
    for (id, index), count in tallies.between(tx, tallies.PAYMENTS, edges).items():
        series[currency_of(plans[id])][index].add(plans[id], count)
    # The rare other amounts lie on either side in the index. `!=` would read all of it.
    # As an expression, the time cannot lure these queries onto an index of every payment.
    time = columns.created_at + 0
    in_range = time >= edges[0], time < edges[-1]
    which = sa.case(*((time < end, n) for n, end in enumerate(edges[1:]))).label("n")
    for differs in (columns.amount < plan.amount, columns.amount > plan.amount):
        query = (
            sa.select(plan.id, columns.amount, which, sa.func.count())
            .join_from(tables.plans, tables.payments, (columns.plan_id == plan.id) & differs)
            .where(*in_range)
            .group_by(plan.id, columns.amount, which)
        )
        for id, amount, index, count in tx.execute(query):
            total = series[currency_of(plans[id])][index]
            total.add(plans[id], -count)  # they were counted above at the plan's price
            total.add(plans[id], count, amount)
    voided = sa.select(columns.plan_id, columns.amount, which).where(columns.voided_at.is_not(None))
    for id, amount, index in tx.execute(voided.where(*in_range)):
        series[currency_of(plans[id])][index].add(plans[id], -1, amount)
    return series


def refunded(tx: Transaction, plans: Plans, start: int, end: int) -> dict[str, Total]:
    """By currency, without the refunds that were voided."""
    totals, columns = defaultdict[str, Total](Total), tables.refunds.c
    query = (
        sa.select(columns.plan_id, columns.amount, sa.func.count())
        .where(columns.created_at >= start, columns.created_at < end, columns.voided_at.is_(None))
        .group_by(columns.plan_id, columns.amount)
    )
    for id, amount, count in tx.execute(query):
        totals[currency_of(plans[id])].add(plans[id], count, amount)
    return totals


def failed(tx: Transaction, plans: Plans, edges: Sequence[int]) -> Series:
    """Declined payments that are still unpaid, each once however often it was retried."""
    series, columns = empty_series(len(edges) - 1), tables.intents.c
    parts = spans(columns.created_at, edges)
    for id, index, count in counts(tx, columns.plan_id, parts, intent_is(IntentStatus.FAILED)):
        series[currency_of(plans[id])][index].add(plans[id], count)
    return series


def falling_due(tx: Transaction, plans: Plans, now: int) -> Series:
    """Renewals and retries from now on, by day: today, and the seven days that follow it."""
    series, columns, today = empty_series(DUE_DAYS + 1), tables.subscriptions.c, now - now % DAY
    midnights = [today + day * DAY for day in range(1, DUE_DAYS + 1)]
    days = spans(columns.bill_at, [now + 1, *midnights, now + 1 + DUE_DAYS * DAY])
    not_cancelled_first = columns.cancel_at.is_(None) | (columns.cancel_at > columns.bill_at)
    for id, index, count in counts(tx, columns.plan_id, days, not_cancelled_first):
        series[currency_of(plans[id])][index].add(plans[id], count)
    return series


def sum_of(totals: Sequence[Total]) -> Total:
    return Total(sum(each.count for each in totals), sum(each.units for each in totals))


def intent_is(status: IntentStatus) -> Condition:
    """Spelled out, because a database picks the partial index by the query's text."""
    return tables.intents.c.status == sa.literal_column(f"'{status}'")


def empty_series(length: int) -> Series:
    return defaultdict(lambda: [Total() for _ in range(length)])
