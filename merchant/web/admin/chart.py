"""The geometry of the charts. It is in percent, so text keeps its size at any width."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from merchant.rules.calendar import DAY, Interval, utc
from merchant.web import wording
from merchant.web.admin.figures import DECIMALS, Total

GRID_STEPS = 4
LABELS = 5
_THINNEST = 0.8


class Range(NamedTuple):
    title: str
    step: Interval
    bars: int

    def edges(self, now: int) -> list[int]:
        """Where each bar starts, and where the last one, which holds `now`, ends."""
        today = utc(now)
        days_in = {"day": 0, "week": today.weekday(), "month": today.day - 1}[self.step.unit]
        start = now - now % DAY - days_in * DAY
        return [self.step.boundary(start, index) for index in range(1 - self.bars, 2)]

    def name(self, start: int) -> str:
        return f"{utc(start):%b %Y}" if self.step.unit == "month" else wording.day(start)


RANGES = {
    "30d": Range("30 days", Interval("day", 1), 30),
    "13w": Range("13 weeks", Interval("week", 1), 13),
    "12m": Range("12 months", Interval("month", 1), 12),
}


@dataclass(frozen=True)
class Bar:
    name: str
    labelled: bool
    collected: Total
    failed: Total
    collected_height: float
    failed_height: float


@dataclass(frozen=True)
class Chart:
    bars: list[Bar]
    grid: list[str]  # the label of each line, from the top down to zero


def draw(names: Sequence[str], collected: Sequence[Total], failed: Sequence[Total]) -> Chart:
    step = _grid_step(max(a.units + b.units for a, b in zip(collected, failed, strict=True)))
    every = -(-len(names) // LABELS)

    def height(total: Total) -> float:
        return max(
            round(100 * total.units / (step * GRID_STEPS), 2), _THINNEST if total.count else 0
        )

    bars = [
        Bar(name, index % every == every // 2, paid, unpaid, height(paid), height(unpaid))
        for index, (name, paid, unpaid) in enumerate(zip(names, collected, failed, strict=True))
    ]
    return Chart(bars, [_compact(step * line) for line in range(GRID_STEPS, -1, -1)])


def draw_one(names: Sequence[str], totals: Sequence[Total]) -> Chart:
    return draw(names, totals, [Total() for _ in totals])


def _grid_step(tallest: int) -> int:
    """The least round number of which `GRID_STEPS` reach the tallest bar."""
    least = max(-(-tallest // GRID_STEPS), 10) if tallest else 10**DECIMALS
    tenth: int = 10 ** (len(str(least)) - 2)
    return next(tenth * n for n in (10, 15, 20, 25, 30, 40, 50, 75, 100) if tenth * n >= least)


def _compact(units: int) -> str:
    value = Decimal(units).scaleb(-DECIMALS)
    for power, suffix in ((12, "T"), (9, "B"), (6, "M"), (3, "k")):
        if value >= 10**power:
            return f"{value.scaleb(-power).normalize():f}{suffix}"
    return f"{value.normalize():f}"
