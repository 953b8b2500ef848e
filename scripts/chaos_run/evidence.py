"""What the audit goes by. Only `Books` is the merchant's word.

A subscription is known by the gateway's number, which is the one in the contract's logs. Times
are real Unix time, and periods count from 1.
"""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass


@dataclass(frozen=True)
class Charge:
    """A `Charged` log in a final block."""

    subscription: int
    tx_hash: str
    amount: int
    block: int
    period: int  # the one in which its block was made


@dataclass(frozen=True)
class Payment:
    subscription: int
    tx_hash: str
    amount: int


@dataclass(frozen=True)
class Attempt:
    subscription: int
    claimed_at: float
    tx_hash: str | None = None
    open: bool = False
    declined: bool = False  # it failed, and the merchant blames the customer
    batch: str = ""
    alerted: bool = False  # it is open, and an alert asks the operator to decide on its batch


@dataclass(frozen=True)
class Books:
    payments: Sequence[Payment] = ()
    attempts: Sequence[Attempt] = ()
    read_at: float = math.inf  # when the reading began; a later attempt may be missing


@dataclass(frozen=True)
class Moment:
    time: float
    period: float
    block: float  # the head of the subscription's chain


NEVER = Moment(math.inf, math.inf, math.inf)


@dataclass(frozen=True)
class Stop:
    """From when a cancel or pause was acknowledged until just before a resume was asked for."""

    subscription: int
    start: Moment
    end: Moment = NEVER


@dataclass(frozen=True)
class DrySpell:
    subscription: int
    period: int
    refilled_at: float = math.inf  # within that period, and a retry has since fallen due
    in_flight: bool = False  # emptied as its charge was being broadcast, not before the period

    @property
    def refilled(self) -> bool:
        return self.refilled_at < math.inf


@dataclass(frozen=True)
class Evidence:
    subscriptions: Collection[int]
    period_starts: Mapping[int, float]
    stops: Sequence[Stop]
    dry_spells: Sequence[DrySpell]
    charges: Sequence[Charge]
    books: Books
    journal_losses: Sequence[float] = ()

    def period_at(self, time: float) -> int:
        return max((n for n, start in self.period_starts.items() if start <= time), default=1)

    def to_json(self) -> str:
        return json.dumps(asdict(self), indent=1).replace("Infinity", "null")
