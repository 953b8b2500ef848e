"""How the business has moved over a range: recurring revenue, churn and recovered payments."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from merchant.rules.movements import CHURN, ENDINGS, OWN_ENDINGS, Kind
from merchant.storage import tables, tallies
from merchant.storage.transaction import Transaction
from merchant.web.admin import figures
from merchant.web.admin.figures import Plans, Series, Total

TITLES = {
    Kind.ENDED_BY_PAYER: "Cancelled by the customer",
    Kind.ENDED_UNPAID: "Expired unpaid",
    Kind.ENDED_BY_STAFF: "By staff",
    Kind.ENDED_BY_KEY: "Through the API",
    Kind.ENDED_AS_ARRANGED: "As scheduled",
    Kind.ENDED_BY_UNKNOWN: "Cancelled, by whom is not known",
}


@dataclass(frozen=True)
class Trends:
    """All in one currency. Each list has a total for each span of the range."""

    opening: Total  # monthly recurring revenue when the range began
    revenue: list[Total]  # and at the end of each span
    ended: dict[Kind, list[Total]]  # with the monthly revenue of their plans
    recovered: list[Total]

    @property
    def growth(self) -> int:
        return self.revenue[-1].units - self.opening.units

    @property
    def churn(self) -> list[Total]:
        return self._ended(CHURN)

    @property
    def own_endings(self) -> list[Total]:
        return self._ended(OWN_ENDINGS)

    @property
    def churn_rate(self) -> float:
        """In percent of all who paid in the range: those who still do, and those who ended."""
        everyone = self.revenue[-1].count + figures.sum_of(self._ended(ENDINGS)).count
        return 100 * figures.sum_of(self.churn).count / (everyone or 1)

    def _ended(self, kinds: Iterable[Kind]) -> list[Total]:
        return [figures.sum_of(span) for span in zip(*map(self.ended.get, kinds), strict=True)]


def measure(
    tx: Transaction, plans: Plans, renewing: Counter[str], edges: Sequence[int], currency: str
) -> Trends:
    def monthly(counts: Counter[str]) -> Total:
        return figures.monthly_revenue(plans, +counts).get(currency, Total())

    levels = list(map(monthly, _renewing_at(tx, renewing, edges)))
    recovered: Series = figures.empty_series(len(edges) - 1)
    moved = _moved(tx, edges)
    for index, counts in enumerate(moved[Kind.RECOVERED]):
        for id, count in counts.items():
            recovered[figures.currency_of(plans[id])][index].add(plans[id], count)
    ended = {kind: list(map(monthly, moved[kind])) for kind in ENDINGS}
    return Trends(levels[0], levels[1:], ended, recovered[currency])


def _renewing_at(
    tx: Transaction, renewing: Counter[str], edges: Sequence[int]
) -> list[Counter[str]]:
    """By plan, at each edge. It is worked back from today, so it ends on today's very figure."""
    net: dict[int, Counter[str]] = defaultdict(Counter)
    for rows, sign in ((tallies.STARTS, 1), (tallies.STOPS, -1)):
        for (id, index), count in tallies.between(tx, rows, edges).items():
            net[index][id] += sign * count
    levels = [renewing]
    for index in reversed(range(len(edges) - 1)):
        levels.append(levels[-1].copy())
        levels[-1].subtract(net[index])
    return levels[::-1]


def _moved(tx: Transaction, edges: Sequence[int]) -> dict[Kind, list[Counter[str]]]:
    """These can be undone later, so they have no tally."""
    columns, moved = tables.movements.c, {}
    spans = tallies.spans(columns.created_at, edges)
    for kind in (*ENDINGS, Kind.RECOVERED):
        moved[kind] = [Counter[str]() for _ in spans]
        for id, index, count in tallies.counts(tx, columns.plan_id, spans, columns.kind == kind):
            moved[kind][index][id] = count
    return moved
