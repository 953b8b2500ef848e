"""How long a renewal may wait to share a transaction with others, without costing a charge.

That depends on how the contract sets its next pay time. One that keeps a fixed schedule forgives a
late charge. One that counts from the last charge passes the delay on to every later one. The
vendor's contract is not published, so its way is worked out from the charges that it has taken.
"""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

from merchant.rules.calendar import DAY, HOUR, Interval
from merchant.rules.records import Plan

# How far the chain's clock may be from ours.
CLOCK_TOLERANCE = HOUR


class PastCharge(NamedTuple):
    """It was mined between `claimed_at` and `booked_at`, and moved the next pay time."""

    claimed_at: int
    booked_at: int
    pay_time_before: int
    pay_time_after: int


class Cadence(NamedTuple):
    """When a plan's contract allows the next charge."""

    period: int  # seconds
    is_fixed: bool  # it counts from the last pay time, and not from the last charge


class Renewal(NamedTuple):
    """A charge for a further period, on its first try."""

    plan: Plan
    anchor: int
    due_at: int
    next_pay_time: int
    cancel_at: int | None


def cadence(interval: Interval, charges: Sequence[PastCharge]) -> Cadence | None:
    """How the contract sets its next pay time, judging by these charges.

    None if it may be counting exactly our period from the last charge. Any delay would then push
    back every later charge, so no renewal may wait.
    """
    steps = [each.pay_time_after - each.pay_time_before for each in charges]
    if all(step > 0 and step % DAY == 0 for step in steps) and any(map(_was_forgiven, charges)):
        return Cadence(min(steps), is_fixed=True)
    if all(_fits(interval, each) for each in charges):
        return None
    return Cadence(max(each.pay_time_after - each.claimed_at for each in charges), is_fixed=False)


def deadline(renewal: Renewal, contract: Cadence, longest: int, margin: int) -> int:
    """When it has to be sent. `margin` is the time that it may then take to be mined."""
    plan, due_at = renewal.plan, renewal.due_at
    assert plan.interval, "only a plan with an interval renews"
    next_due_at = plan.interval.period_at(renewal.anchor, due_at).end or due_at
    # Use at most half of the period, or of `max_wait_days`, to leave time for a charge that fails.
    room = min(next_due_at - due_at, plan.max_wait_days * DAY) // 2
    if contract.is_fixed:
        # A cycle of the contract's that passes uncharged may be forfeited.
        cycles = max(due_at - renewal.next_pay_time, 0) // contract.period + 1
        mined_by = renewal.next_pay_time + cycles * contract.period
    else:
        mined_by = next_due_at - contract.period
    mined_by = min(mined_by, renewal.cancel_at or mined_by)
    return min(due_at + longest, due_at + room, mined_by - margin)


def how_many_leave(urgent: int, patient: int, batch_size: int) -> int:
    """How many charges to send now.

    All the urgent ones go, and those that could wait fill up their batches. Full batches go too.
    """
    everyone = urgent + patient
    return min(max(ceil(urgent / batch_size), everyone // batch_size) * batch_size, everyone)


def _was_forgiven(charge: PastCharge) -> bool:
    """Whether the new pay time has a time of day at which the charge cannot have been mined."""
    return (charge.pay_time_after - charge.claimed_at) % DAY > charge.booked_at - charge.claimed_at


def _fits(interval: Interval, charge: PastCharge) -> bool:
    """Whether the new pay time is one of our own periods after the charge."""
    earliest, latest = (interval.boundary(at, 1) for at in (charge.claimed_at, charge.booked_at))
    return earliest - CLOCK_TOLERANCE <= charge.pay_time_after <= latest + CLOCK_TOLERANCE
