"""Counting a large table's rows by plan and time, with the days gone by counted in advance.

The worker keeps a tally of each day that is over, and a page counts only what came after. Without
a tally the page counts it all, so a tally changes how long a page takes and nothing else.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import sqlalchemy as sa

from merchant.rules.calendar import DAY, HOUR
from merchant.rules.movements import Kind
from merchant.storage import controls, tables
from merchant.storage.transaction import Condition, Transaction

DAYS = 370  # the longest chart has twelve months
WORTHWHILE_ROWS = 50_000
# A transaction that began before midnight has long been committed by then.
_SETTLED_AFTER = HOUR


class Rows(NamedTuple):
    """Rows that are never deleted, and keep their `plan_id` and `created_at`."""

    name: str
    table: sa.Table
    where: tuple[Condition, ...] = ()

    @property
    def control(self) -> str:
        return f"tally of {self.name}"


PAYMENTS = Rows("payments", tables.payments)
STARTS = Rows("starts", tables.movements, (tables.movements.c.kind == Kind.STARTED,))
STOPS = Rows("stops", tables.movements, (tables.movements.c.kind == Kind.STOPPED,))
ALL = (PAYMENTS, STARTS, STOPS)


def counts(
    tx: Transaction, plan_id: sa.Column[str], parts: Sequence[Condition], *where: Condition
) -> Iterator[tuple[str, int, int]]:
    """Plan, part and count. Counting a range for each is far quicker than grouping the rows."""
    for id, *row in tx.execute(_counting(plan_id, parts, *where)):
        yield from ((id, index, count) for index, count in enumerate(row) if count)


def spans(time: sa.Column[int], edges: Sequence[int]) -> list[Condition]:
    return [(time >= start) & (time < end) for start, end in pairwise(edges)]


def between(tx: Transaction, rows: Rows, midnights: Sequence[int]) -> Counter[tuple[str, int]]:
    """How many each plan has between each midnight and the next, by plan and index."""
    found: Counter[tuple[str, int]] = Counter()
    edges, tally = list(midnights), controls.get(tx, rows.control)
    if tally and tally["start"] <= edges[0]:
        days = [(edge - tally["start"]) // DAY for edge in edges]
        for id, daily in tally["plans"].items():
            found.update({(id, n): sum(daily[a:b]) for n, (a, b) in enumerate(pairwise(days))})
        edges = [max(edge, tally["start"] + DAYS * DAY) for edge in edges]
    first, columns = max(edges.count(edges[0]) - 1, 0), rows.table.c
    left = spans(columns.created_at, edges[first:])
    for id, index, count in counts(tx, columns.plan_id, left, *rows.where):
        found[id, first + index] += count
    return +found


def take(
    tx: Transaction, rows: Rows, now: int, checkpoint: Callable[[], None]
) -> dict[str, Any] | None:
    """A fresh tally, or None if there are too few rows to need one."""
    some = sa.select(sa.literal(1)).select_from(rows.table).where(*rows.where)
    if tx.execute(some.limit(1).offset(WORTHWHILE_ROWS)).first() is None:
        return None
    start, time = ((now - _SETTLED_AFTER) // DAY - DAYS) * DAY, rows.table.c.created_at
    one_day = (time >= sa.bindparam("since")) & (time < sa.bindparam("until"))
    query = _counting(rows.table.c.plan_id, [one_day], *rows.where)
    plans: dict[str, list[int]] = {}
    for day in range(DAYS):
        checkpoint()
        since = start + day * DAY
        for id, count in tx.execute(query, {"since": since, "until": since + DAY}):
            if count:
                plans.setdefault(id, [0] * DAYS)[day] = count
    return {"start": start, "plans": plans}


def forget(tx: Transaction, rows: Rows) -> None:
    """Call after adding rows that are dated in the past."""
    tx.execute(tables.controls.delete().where(tables.controls.c.id == rows.control))


def _counting(
    plan_id: sa.Column[str], parts: Sequence[Condition], *where: Condition
) -> sa.Select[*tuple[Any, ...]]:
    of_plan = sa.select(sa.func.count()).where(plan_id == tables.plans.c.id, *where)
    return sa.select(tables.plans.c.id, *(of_plan.where(part).scalar_subquery() for part in parts))
