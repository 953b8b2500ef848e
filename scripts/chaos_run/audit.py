"""The audit: pure functions from the evidence to what went wrong."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from enum import StrEnum
from typing import NamedTuple

from scripts.chaos_run.evidence import Attempt, Evidence, Payment


class Check(StrEnum):
    DOUBLE_CHARGE = "double charge"
    AFTER_STOP = "charge after a stop"
    NOT_BOOKED = "payment missing from the books"
    NOT_ON_CHAIN = "payment missing from the chain"
    UNBILLED = "subscription left unbilled"
    UNRESOLVED = "attempt left open"
    WRONGLY_BLAMED = "customer wrongly blamed"


class Finding(NamedTuple):
    check: Check
    subscription: int
    detail: str


Found = Iterator[tuple[int, str]]


def audit(evidence: Evidence) -> list[Finding]:
    return [
        Finding(check, subscription, detail)
        for check, find in _CHECKS.items()
        for subscription, detail in find(evidence)
    ]


def _double_charges(evidence: Evidence) -> Found:
    counts = Counter((each.subscription, each.period) for each in evidence.charges)
    for (subscription, period), count in counts.items():
        if count > 1:
            yield subscription, f"charged {count} times in period {period}"


def _after_stops(evidence: Evidence) -> Found:
    attempts, charges = defaultdict(list), defaultdict(list)
    for attempt in evidence.books.attempts:
        attempts[attempt.subscription].append(attempt)
    for charge in evidence.charges:
        charges[charge.subscription].append(charge)
    for stop in evidence.stops:
        own = attempts[stop.subscription]
        for attempt in own:
            if stop.start.time < attempt.claimed_at < stop.end.time:
                delay = attempt.claimed_at - stop.start.time
                yield stop.subscription, f"claimed {delay:.3f} s after the stop was acknowledged"
        # The chain may show only what was in flight, and nothing excuses it in a later period.
        in_flight = {each.tx_hash for each in own if each.claimed_at <= stop.start.time}
        still_open = any(each.open for each in own)  # the books may not have its last hash yet
        # Books from before the stop may lack what was then in flight. The next reading judges it.
        too_early = evidence.books.read_at < stop.start.time
        for charge in charges[stop.subscription]:
            excused = charge.tx_hash in in_flight or still_open or too_early
            while_stopped = stop.start.block < charge.block <= stop.end.block
            if while_stopped and not (excused and charge.period == stop.start.period):
                yield stop.subscription, f"charged while stopped, in {charge.tx_hash}"


def _on_chain(evidence: Evidence) -> Counter[Payment]:
    return Counter(Payment(c.subscription, c.tx_hash, c.amount) for c in evidence.charges)


def _describe(payments: Counter[Payment]) -> Found:
    for payment in payments.elements():
        yield payment.subscription, f"{payment.amount} units in {payment.tx_hash}"


def _not_booked(evidence: Evidence) -> Found:
    return _describe(_on_chain(evidence) - Counter(evidence.books.payments))


def _not_on_chain(evidence: Evidence) -> Found:
    return _describe(Counter(evidence.books.payments) - _on_chain(evidence))


def held(evidence: Evidence) -> list[Attempt]:
    """Charges that rightly wait for the operator: a journal was lost, and an alert says so."""
    periods = {evidence.period_at(time) for time in evidence.journal_losses}
    return [
        each
        for each in evidence.books.attempts
        if each.open and each.alerted and evidence.period_at(each.claimed_at) in periods
    ]


def _held_periods(evidence: Evidence) -> set[tuple[int, int]]:
    return {(each.subscription, evidence.period_at(each.claimed_at)) for each in held(evidence)}


def unbilled(evidence: Evidence) -> Found:
    """Whoever ends a period funded and not stopped has paid for it, unless the charge is held."""
    charged = {(each.subscription, each.period) for each in evidence.charges}
    charged |= _held_periods(evidence)
    for period in evidence.period_starts:
        excused = {
            s.subscription for s in evidence.stops if s.start.period <= period < s.end.period
        }
        excused |= {
            s.subscription for s in evidence.dry_spells if s.period == period and not s.refilled
        }
        for subscription in evidence.subscriptions:
            if subscription not in excused and (subscription, period) not in charged:
                yield subscription, f"funded, but not charged in period {period}"


def declines(evidence: Evidence) -> set[tuple[int, int]]:
    """Each subscription and period in which the merchant blamed the customer."""
    declined = [each for each in evidence.books.attempts if each.declined]
    return {(each.subscription, evidence.period_at(each.claimed_at)) for each in declined}


def _unbilled_or_untried(evidence: Evidence) -> Found:
    yield from unbilled(evidence)
    tried = declines(evidence) | _held_periods(evidence)
    dry = {(each.subscription, each.period) for each in evidence.dry_spells}
    for subscription, period in sorted(dry - tried):
        yield subscription, f"dry in period {period}, but no charge was declined"


def _unresolved(evidence: Evidence) -> Found:
    excused = held(evidence)
    for attempt in evidence.books.attempts:
        if attempt.open and attempt not in excused:
            yield attempt.subscription, f"no outcome for {attempt.tx_hash or 'an unsent charge'}"


def _wrongly_blamed(evidence: Evidence) -> Found:
    dry_until = {(each.subscription, each.period): each.refilled_at for each in evidence.dry_spells}
    for attempt in evidence.books.attempts:
        period = evidence.period_at(attempt.claimed_at)
        funded = attempt.claimed_at > dry_until.get((attempt.subscription, period), 0)
        if attempt.declined and funded:
            yield attempt.subscription, f"declined in period {period}, though the wallet was funded"


_CHECKS: dict[Check, Callable[[Evidence], Found]] = {
    Check.DOUBLE_CHARGE: _double_charges,
    Check.AFTER_STOP: _after_stops,
    Check.NOT_BOOKED: _not_booked,
    Check.NOT_ON_CHAIN: _not_on_chain,
    Check.UNBILLED: _unbilled_or_untried,
    Check.UNRESOLVED: _unresolved,
    Check.WRONGLY_BLAMED: _wrongly_blamed,
}
