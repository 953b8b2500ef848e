"""The quota that applies now, how much of it is used, and the overage when its period ends."""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from math import ceil
from typing import NamedTuple

from merchant.rules import grants, schedule
from merchant.rules.account import Account, Overage
from merchant.rules.calendar import Period
from merchant.rules.records import Grant, Plan, Source

_WHOLE = Fraction(1)


class Allowance(NamedTuple):
    """One period's quota."""

    grant: Grant
    plan: Plan
    period: Period
    total: int | None  # None is unlimited


def allowance_at(account: Account, time: int) -> Allowance | None:
    grant = grants.at(account, time)
    if grant is None:
        return None
    plan, share = account.plans[grant.plan_id], _WHOLE
    period = Period(grant.start, grant.until)
    if grant.until is not None and time >= grant.until:
        # The wait has a quota too, as an advance on the grant that is to come.
        period = schedule.period_from(plan, _wait_anchor(account, plan, grant.until), time)
        share = _share(grant, plan, grant.start)
    elif grant.source in (Source.CREDIT, Source.GIFT):
        start, end = schedule.period_from(plan, grant.start, time)
        period = Period(start, min(filter(None, (end, grant.until)), default=None))
        share = _share(grant, plan, start)
    total = None if plan.quota is None else plan.quota * share.numerator // share.denominator
    return Allowance(grant, plan, period, total)


def total(account: Account) -> int | None:
    """Before the first grant, this is what the plan will give."""
    allowance = allowance_at(account, account.now)
    return allowance.total if allowance else account.plan.quota


def used(account: Account) -> int:
    subscription = account.subscription
    allowance = allowance_at(account, account.now) if subscription.quota_used else None
    is_current = allowance and allowance.period.start == subscription.quota_window
    return subscription.quota_used if is_current else 0


def set_used(account: Account, quantity: int) -> None:
    allowance = allowance_at(account, account.now)
    account.subscription.quota_used = quantity
    account.subscription.quota_window = allowance.period.start if allowance else None


@contextmanager
def changing_grants(account: Account) -> Iterator[None]:
    """Wrap the making of a grant in this, to keep the count of used quota right.

    Usage from the wait before the grant counts against it. If the grant cuts a period short, that
    period's overage is reported.
    """
    now, quantity = account.now, used(account)
    before = allowance_at(account, now) if quantity else None
    was_waiting = before and (before.grant.until or now + 1) <= now
    yield
    if before is None or before.grant is grants.at(account, now):
        return
    after = total(account)
    if was_waiting and (after is None or (before.total is not None and before.total <= after)):
        set_used(account, quantity)
        return
    _report(account, before, quantity, now)
    # If the new quota is smaller, carry over the share that was used, and not the count.
    share = Fraction(quantity, before.total) if was_waiting and before.total else 0
    set_used(account, ceil(min(share, _WHOLE) * (after or 0)))


def overage_due_at(account: Account) -> int | None:
    """When the period whose quota has been exceeded ends. It ends with the subscription too."""
    subscription = account.subscription
    if not subscription.quota_used or subscription.quota_window is None:
        return None
    allowance = allowance_at(account, subscription.quota_window)
    if allowance is None or not _is_exceeded(allowance, subscription.quota_used):
        return None
    return min(filter(None, (allowance.period.end, subscription.effective_end)), default=None)


def report_overage(account: Account) -> None:
    subscription, end = account.subscription, overage_due_at(account)
    allowance = allowance_at(account, subscription.quota_window or 0)
    assert allowance, "an overage is due"
    _report(account, allowance, subscription.quota_used, end)
    # Should the period go on after all, its quota stays spent and no unit is reported twice.
    subscription.quota_used = allowance.total or 0


def _report(account: Account, allowance: Allowance, quantity: int, end: int | None) -> None:
    if _is_exceeded(allowance, quantity):
        period = Period(allowance.period.start, end)
        overage = Overage(allowance.plan.id, period, allowance.total or 0, quantity)
        account.emit("subscription.overage", overage)


def _is_exceeded(allowance: Allowance, quantity: int) -> bool:
    is_allowed = allowance.plan.over_quota == "allow"
    return is_allowed and allowance.total is not None and quantity > allowance.total


def _share(grant: Grant, plan: Plan, start: int) -> Fraction:
    """How much of a whole period's quota the grant gives from `start`."""
    if not (grant.prorated and grant.end and plan.interval):
        return _WHOLE
    left = plan.interval.elapsed(grant.start, grant.end) - plan.interval.elapsed(grant.start, start)
    return min(left, _WHOLE)


def _wait_anchor(account: Account, plan: Plan, start: int) -> int:
    """The billing anchor, if it has a period that starts then: that keeps the 31st the 31st."""
    anchor = account.subscription.anchor or start
    return anchor if schedule.period_from(plan, anchor, start).start == start else start
