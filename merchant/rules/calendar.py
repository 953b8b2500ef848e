"""Billing periods. Times are Unix seconds, and the calendar is UTC."""

from calendar import monthrange, timegm
from datetime import UTC, datetime
from fractions import Fraction
from math import ceil
from time import gmtime, strftime
from typing import Literal, NamedTuple

HOUR = 3600
DAY = 24 * HOUR

IntervalUnit = Literal["day", "week", "month", "year"]
_SECONDS = {"day": DAY, "week": 7 * DAY}
_MONTHS = {"month": 1, "year": 12}


class Period(NamedTuple):
    start: int
    end: int | None  # a one-time purchase has none


class Interval(NamedTuple):
    unit: IntervalUnit
    length: int

    def boundary(self, anchor: int, index: int) -> int:
        """Where period `index` starts. Counted from the anchor, so the 31st stays the 31st."""
        if self.unit in _SECONDS:
            return anchor + index * self.length * _SECONDS[self.unit]
        start = gmtime(anchor)
        years, month = divmod(start.tm_mon - 1 + index * self.length * _MONTHS[self.unit], 12)
        year, month = start.tm_year + years, month + 1
        return timegm((year, month, min(start.tm_mday, monthrange(year, month)[1]), *start[3:6]))

    def period_at(self, anchor: int, time: int) -> Period:
        """The period that holds `time`, or the first one if `time` is before the anchor."""
        index = self._index(anchor, time)
        return Period(self.boundary(anchor, index), self.boundary(anchor, index + 1))

    def elapsed(self, anchor: int, time: int | Fraction) -> Fraction:
        """How many periods lie between the anchor and `time`, with the part of the last."""
        index = self._index(anchor, int(time))
        start, end = self.boundary(anchor, index), self.boundary(anchor, index + 1)
        return index + Fraction(time - start, end - start)

    def after(self, anchor: int, count: int | Fraction) -> int:
        """The time at which `count` periods have passed."""
        index = int(count)
        start, end = self.boundary(anchor, index), self.boundary(anchor, index + 1)
        return start + ceil((count - index) * (end - start))

    @property
    def longest(self) -> int:
        """In seconds, for a contract that takes every month to have 31 days."""
        return self.length * (_SECONDS.get(self.unit) or _MONTHS[self.unit] * 31 * DAY)

    def anchor_after(self, earlier: "Interval", anchor: int, start: int) -> int:
        """An anchor from which a period begins at `start`, where an earlier schedule leaves off.

        If `start` is the 28th only because February is short, the earlier anchor's day is kept.
        """
        month = Interval("month", 1)
        passed = month._index(anchor, start)
        if {self.unit, earlier.unit} <= _MONTHS.keys() and month.boundary(anchor, passed) == start:
            for periods in range(12):
                time = month.boundary(anchor, passed - periods * self.length * _MONTHS[self.unit])
                if gmtime(time).tm_mday == gmtime(anchor).tm_mday:
                    return time
        return start

    def _index(self, anchor: int, time: int) -> int:
        if self.unit in _SECONDS:
            index = (time - anchor) // (self.length * _SECONDS[self.unit])
        else:
            start, moment = gmtime(anchor), gmtime(time)
            months = (moment.tm_year - start.tm_year) * 12 + moment.tm_mon - start.tm_mon
            index = months // (self.length * _MONTHS[self.unit])
            if self.boundary(anchor, index) > time:
                index -= 1
        return max(index, 0)


def utc(time: int) -> datetime:
    return datetime.fromtimestamp(time, UTC)


def iso(time: int) -> str:
    return strftime("%Y-%m-%dT%H:%M:%SZ", gmtime(time))
