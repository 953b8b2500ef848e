"""Moving a subscription to a newly approved authorization: another wallet, or another plan."""

from fractions import Fraction
from typing import NamedTuple

from merchant.rules import dunning, grants, money, quotas, schedule, states
from merchant.rules.account import Account
from merchant.rules.calendar import DAY, Period
from merchant.rules.errors import InvalidValue, NotAllowed
from merchant.rules.ids import is_newer
from merchant.rules.records import (
    Authorization,
    AuthorizationStatus,
    Change,
    Grant,
    Plan,
    Source,
    Status,
)

# Keeps a move to a nearly free plan inside the calendar.
_LONGEST_CREDIT = 100 * 365 * DAY


class Terms(NamedTuple):
    """What a change of plan would do if it were approved now."""

    billing_start: int | None  # None means at once
    credit: int  # the value carried over, in the new plan's token
    forfeited_seconds: int
    forfeited: int  # the unused value that is lost, in the token of `old_plan`
    old_plan: Plan


def check_plan_change(account: Account, plan: Plan, change: Change) -> None:
    allowed = (Status.TRIALING, Status.ACTIVE, Status.PAST_DUE)
    states.require_billed(account.subscription, "change the plan")
    states.require(account.subscription, "change the plan", *allowed)
    if plan.id == account.plan.id:
        raise InvalidValue("plan_id", "the subscription is already on this plan")
    if not (plan.interval and account.plan.interval):
        raise NotAllowed("one_time_plan", "a one-time plan cannot be changed to or from", "plan_id")
    if change is Change.PRO_RATA_CREDIT and not _same_currency(plan, account.plan):
        raise InvalidValue("pro_rata_credit", "both plans must be in the same currency")


def terms(account: Account, plan: Plan, change: Change) -> Terms:
    now, old = account.now, grants.last_plan(account)
    seconds = max((account.subscription.paid_through or now) - now, 0)
    if seconds and change is Change.RETAIN_RENEWAL_TIME:
        return Terms(now + seconds, 0, 0, 0, old)
    if change is Change.PRO_RATA_CREDIT and (credit := _unused_value(account, plan)):
        assert plan.interval, "checked when the change was asked for"
        most = Fraction(_LONGEST_CREDIT, plan.interval.longest)
        intervals = min(Fraction(credit, plan.amount), most)
        trial_left = max((account.subscription.trial_end or now) - now, 0)  # it earns no credit
        return Terms(plan.interval.after(now, intervals), credit, trial_left, 0, old)
    return Terms(None, 0, seconds, _unused_value(account, old), old)


def change_of(account: Account, link: Authorization) -> Change:
    """What approving the link does to the schedule.

    A payment or gift that came after the link was made is never forfeited, even by a link that was
    made to bill at once.
    """
    if link.last_tx_hash is not None:
        return Change.RETAIN_RENEWAL_TIME  # it was charged while it waited to take over
    last = grants.last(account)
    is_kept = last and last.source in (Source.PAYMENT, Source.GIFT) and not last.is_trial
    if link.change is not Change.BILL_NOW or not (last and is_kept and is_newer(last.id, link.id)):
        return link.change
    can_credit = _same_currency(account.plans[link.plan_id], grants.last_plan(account))
    return Change.PRO_RATA_CREDIT if can_credit else Change.RETAIN_RENEWAL_TIME


def take_over(account: Account, successor: Authorization) -> None:
    """The caller makes sure that no charge is in flight on the old authorization."""
    subscription = account.subscription
    for other in account.authorizations:
        if other is not successor and other.status is AuthorizationStatus.APPROVED:
            other.status = AuthorizationStatus.REPLACED
    subscription.authorization_id = successor.id
    if successor.plan_id != subscription.plan_id:
        _change_plan(account, account.plans[successor.plan_id], change_of(account, successor))
    dunning.retry_now(subscription)
    if subscription.status is not Status.PENDING:
        account.emit("subscription.updated")


def set_plan(account: Account, plan: Plan) -> None:
    """Name another plan as the one to bill. What the customer holds is not touched."""
    subscription, old = account.subscription, account.plan
    subscription.plan_id, subscription.disputed_amount = plan.id, None
    for name in ("auto_pay_limit", "platform_fee_amount"):
        if (units := getattr(subscription, name)) is not None:
            setattr(subscription, name, money.rescale(units, old.decimals, plan.decimals))


def replace_first_plan(account: Account, plan: Plan) -> None:
    """For a subscription that nobody has approved yet."""
    subscription = account.subscription
    if plan.id != subscription.plan_id:
        set_plan(account, plan)
        subscription.schedule += 1
        is_live = subscription.status in states.LIVE
        subscription.first_intent_id = schedule.wanted_intent(account).id if is_live else None


def _change_plan(account: Account, plan: Plan, change: Change) -> None:
    subscription, old, now = account.subscription, account.plan, account.now
    start, credit, *_ = terms(account, plan, change)
    anchor = start
    if credit:
        with quotas.changing_grants(account):
            grant = grants.give(account, Source.CREDIT, plan, Period(now, start), replacing=now)
            grant.value, grant.prorated = credit, True
    elif start and subscription.anchor and old.interval and plan.interval:
        anchor = plan.interval.anchor_after(old.interval, subscription.anchor, start)
    set_plan(account, plan)
    schedule.restart(account, start, anchor)
    if start is not None and subscription.status is Status.PAST_DUE:
        dunning.forget(account)


def _unused_value(account: Account, plan: Plan) -> int:
    """What is left of the grants that were paid in this plan's currency, in its token."""
    value = Fraction(0)
    for grant in grants.held(account):
        paid_on = account.plans[grant.plan_id]
        if (grant.until or 0) > account.now and _same_currency(plan, paid_on):
            scale = Fraction(10**plan.decimals, 10**paid_on.decimals)
            value += grant.value * scale * _unused_share(account, grant)
    return int(value)


def _unused_share(account: Account, grant: Grant) -> Fraction:
    """A period is spent as far as its time has passed or its quota is used, whichever is more."""
    spent_to, end = Fraction(max(account.now, grant.start)), grant.until or 0
    allowance = quotas.allowance_at(account, account.now)
    if allowance and allowance.grant is grant and allowance.total:
        start, period_end = allowance.period
        used = min(Fraction(quotas.used(account), allowance.total), Fraction(1))
        spent_to = max(spent_to, start + used * ((period_end or end) - start))
    interval = account.plans[grant.plan_id].interval
    if grant.prorated and interval:
        # Every month of a credit cost the same, however many days it has.
        return 1 - interval.elapsed(grant.start, spent_to) / interval.elapsed(grant.start, end)
    return (end - spent_to) / (end - grant.start)


def _same_currency(one: Plan, other: Plan) -> bool:
    return one.currency.upper() == other.currency.upper()
