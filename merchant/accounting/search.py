"""Finding payments and refunds by date, customer, plan and network.

The API, the dashboard and the exports all ask here. Rows are in the order of `created_at` and then
ID, and are read along an index in that order, so a page costs the same however many rows there are.
"""

import heapq
from collections.abc import Iterator
from itertools import islice
from operator import attrgetter
from typing import Any, TypeVar

import sqlalchemy as sa

from merchant.inputs import MoneyFilters, PaymentFilters
from merchant.rules.records import Payment, Plan, Refund
from merchant.storage import queries, tables
from merchant.storage.transaction import Condition, Transaction

R = TypeVar("R", Payment, Refund)


def page(
    tx: Transaction,
    filters: PaymentFilters,
    limit: int,
    *,
    before: str | None = None,
    after: str | None = None,
) -> tuple[list[Payment], bool]:
    """Payments older than `before` or newer than `after`, newest first; and whether more follow."""
    return page_of(tx, Payment, filters, limit, before=before, after=after)


def page_of(
    tx: Transaction,
    kind: type[R],
    filters: MoneyFilters,
    limit: int,
    *,
    before: str | None = None,
    after: str | None = None,
) -> tuple[list[R], bool]:
    rows = walk(tx, kind, filters, limit + 1, newest_first=not after, beyond=after or before)
    found = list(islice(rows, limit + 1))
    return found[:limit][:: -1 if after else 1], len(found) > limit


def walk(
    tx: Transaction,
    kind: type[R],
    filters: MoneyFilters,
    at_a_time: int,
    *,
    newest_first: bool = False,
    beyond: str | None = None,
) -> Iterator[R]:
    """Every match, or those that come after the one with the ID `beyond`."""
    columns = tables.TABLE_OF[kind].c
    time: sa.ColumnElement[Any] = columns.created_at
    plan_ids, few = plans_chosen(tx, filters), _narrow(kind, filters)
    ranges: list[list[Condition]] = [few]
    if few:
        # These conditions match few rows, so their index should be used. `+ 0` and `concat("")`
        # keep the database from choosing an index on the time or the plan instead.
        time = time + 0
        few += [] if plan_ids is None else [columns.plan_id.concat("").in_(plan_ids)]
    elif plan_ids is not None:
        ranges = [[columns.plan_id == id] for id in plan_ids]
    common = within(time, filters)
    if isinstance(filters, PaymentFilters) and filters.disputed is False:
        common.append(~columns.disputed)
    start = tx.get(kind, beyond) if beyond else None
    if beyond and not start:
        common.append(columns.id < beyond if newest_first else columns.id > beyond)
    order = [each.desc() if newest_first else each for each in (time, columns.id)]

    def along(where: list[Condition], last: R | None) -> Iterator[R]:
        while True:
            here, rest = sa.tuple_(time, columns.id), []
            if last:
                reached = last.created_at, last.id
                rest = [here < reached if newest_first else here > reached]
            chunk = tx.find(kind, *rest, *where, *common, order_by=order, limit=at_a_time)
            yield from chunk
            if len(chunk) < at_a_time:
                return
            last = chunk[-1]

    streams = (along(where, start) for where in ranges)
    return heapq.merge(*streams, key=attrgetter("created_at", "id"), reverse=newest_first)


def within(time: sa.ColumnElement[Any], filters: MoneyFilters) -> list[Condition]:
    since = [] if filters.since is None else [time >= filters.since]
    return since if filters.until is None else [*since, time < filters.until]


def plans_chosen(tx: Transaction, filters: MoneyFilters) -> list[str] | None:
    """The IDs of the plans that match the plan and the network asked for. None is every plan."""
    if filters.plan_id is None and filters.chain_id is None:
        return None
    plans = tx.find_in(Plan, "id", [filters.plan_id]) if filters.plan_id else tx.find(Plan)
    chain_id = None if filters.chain_id is None else int(filters.chain_id)
    return [plan.id for plan in plans if chain_id in (None, int(plan.chain_id))]


def _narrow(kind: type[R], filters: MoneyFilters) -> list[Condition]:
    owner, ours = tables.TABLE_OF[kind].c.subscription_id, tables.subscriptions.c
    where: list[Condition] = []
    if filters.subscription_id:
        where.append(owner == filters.subscription_id)
    if filters.customer_id:
        where.append(owner.in_(sa.select(ours.id).where(ours.customer_id == filters.customer_id)))
    if isinstance(filters, PaymentFilters) and filters.disputed:
        where.append(queries.IS_DISPUTED)
    return where
