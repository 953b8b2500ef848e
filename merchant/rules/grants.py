"""What a customer holds: time on a plan, each stretch of it bought or given.

Access, features and quota are read from grants and from nothing else. `give` is the only way to
gain one, and `withdraw` the only way to lose one outright.
"""

import math

from merchant.rules.account import Account
from merchant.rules.calendar import Period
from merchant.rules.ids import new_id
from merchant.rules.records import Grant, Plan, Source


def held(account: Account) -> list[Grant]:
    """Oldest first, without any that was cut off before it began."""
    return [each for each in account.grants if each.cut_at is None or each.cut_at > each.start]


def at(account: Account, time: float) -> Grant | None:
    """The grant that covers this time or, past the last of them, the last."""
    for grant in reversed(account.grants):
        if grant.start <= time and (grant.cut_at is None or grant.cut_at > grant.start):
            return grant
    return None


def last(account: Account) -> Grant | None:
    return at(account, math.inf)


def periods(account: Account) -> list[Grant]:
    """The grants that hold time."""
    return [each for each in held(account) if each.source is not Source.APPROVAL]


def current_period(account: Account) -> Period | None:
    """The latest period to have begun, or else the first that is paid ahead."""
    every = periods(account)
    shown = [each for each in every if each.start <= account.now][-1:] or every[:1]
    return Period(shown[0].start, shown[0].until) if shown else None


def last_plan(account: Account) -> Plan:
    """The plan whose terms govern the wait. An unpaid change of plan alters none of them."""
    grant = last(account)
    return account.plans[grant.plan_id] if grant else account.plan


def give(
    account: Account,
    source: Source,
    plan: Plan,
    period: Period,
    *,
    replacing: int | None = None,
    extends_trial: bool = False,
) -> Grant:
    """Add a grant. Whatever is held from the time `replacing` onwards is cut off by it."""
    grant = Grant(
        id=new_id("gr"),
        subscription_id=account.subscription.id,
        number=max((each.number for each in account.grants), default=0) + 1,
        plan_id=plan.id,
        source=source,
        start=period.start,
        end=period.end,
        extends_trial=extends_trial,
    )
    for earlier in held(account):
        if replacing is not None and (earlier.until or 0) > replacing:
            earlier.cut_at, earlier.cut_by = replacing, grant.id
    account.grants.append(grant)
    _summarise(account)
    return grant


def withdraw(account: Account, grant: Grant) -> None:
    """Undo a grant, and give back what it cut off. The account must have its history."""
    grant.cut_at = grant.start
    for earlier in account.grants:
        if earlier.cut_by == grant.id:
            earlier.cut_at = earlier.cut_by = None
    _summarise(account)


def mark_superseded(account: Account) -> None:
    """Mark the grants that no longer bear on the present, so that they need not be loaded."""
    first = max((each.number for each in periods(account) if each.start <= account.now), default=0)
    needed = {each.id for each in held(account) if each.number >= first}
    for grant in account.grants:
        grant.superseded_at = None if grant.id in needed else grant.superseded_at or account.now


def _summarise(account: Account) -> None:
    subscription, every = account.subscription, periods(account)
    subscription.paid_through = every[-1].until if every else None
    for grant in account.grants:
        if grant.is_trial:
            subscription.trial_end = grant.until
