"""Billing periods. Times are Unix seconds, and the calendar is UTC."""

from datetime import UTC, datetime
from typing import Literal, NamedTuple

from dateutil.relativedelta import relativedelta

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
        months = relativedelta(months=index * self.length * _MONTHS[self.unit])
        return int((utc(anchor) + months).timestamp())

    def period_at(self, anchor: int, time: int) -> Period:
        """The period that holds `time`, or the first one if `time` is before the anchor."""
        if self.unit in _SECONDS:
            index = (time - anchor) // (self.length * _SECONDS[self.unit])
        else:
            start, moment = utc(anchor), utc(time)
            months = (moment.year - start.year) * 12 + moment.month - start.month
            index = months // (self.length * _MONTHS[self.unit])
            if self.boundary(anchor, index) > time:
                index -= 1
        index = max(index, 0)
        return Period(self.boundary(anchor, index), self.boundary(anchor, index + 1))


def utc(time: int) -> datetime:
    return datetime.fromtimestamp(time, UTC)


def iso(time: int) -> str:
    return utc(time).isoformat().replace("+00:00", "Z")
