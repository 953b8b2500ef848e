"""Moving a subscription to a newly approved authorization: another wallet, or another plan."""

from merchant.rules import dunning, money, quotas, schedule, states
from merchant.rules.account import Account
from merchant.rules.calendar import DAY
from merchant.rules.errors import InvalidValue, NotAllowed
from merchant.rules.records import Authorization, AuthorizationStatus, Change, Plan, Status

# Keeps a move to a nearly free plan inside the calendar.
_LONGEST_CREDIT = 100 * 365 * DAY


def check_plan_change(account: Account, plan: Plan, change: Change) -> None:
    allowed = (Status.TRIALING, Status.ACTIVE, Status.PAST_DUE)
    states.require(account.subscription, "change the plan", *allowed)
    if plan.id == account.plan.id:
        raise InvalidValue("plan_id", "the subscription is already on this plan")
    if not (plan.interval and account.plan.interval):
        raise NotAllowed("one_time_plan", "a one-time plan cannot be changed to or from", "plan_id")
    if change is Change.PRO_RATA_CREDIT and not _same_currency(plan, account.plan):
        raise InvalidValue("pro_rata_credit", "both plans must be in the same currency")


def new_billing_start(account: Account, plan: Plan, change: Change) -> int | None:
    """When the new plan's billing would start if it were approved now. None means at once."""
    subscription, now = account.subscription, account.now
    unused = (subscription.paid_through or now) - now
    if unused <= 0 or change is Change.BILL_NOW:
        return None
    if change is Change.RETAIN_RENEWAL_TIME:
        return now + unused
    rate = _rate(plan, now)
    credit = (unused * subscription.paid_rate + rate // 2) // rate
    return now + min(credit, _LONGEST_CREDIT) if credit else None


def take_over(account: Account, successor: Authorization) -> None:
    """The caller makes sure that no charge is in flight on the old authorization."""
    subscription = account.subscription
    for other in account.authorizations:
        if other is not successor and other.status is AuthorizationStatus.APPROVED:
            other.status = AuthorizationStatus.REPLACED
    subscription.authorization_id = successor.id
    if successor.plan_id != subscription.plan_id:
        # If it was charged while it waited to take over, that time must not be billed again.
        change = Change.RETAIN_RENEWAL_TIME if successor.last_tx_hash else successor.change
        _change_plan(account, account.plans[successor.plan_id], change)
    dunning.retry_now(subscription)
    if subscription.status is not Status.PENDING:
        account.emit("subscription.updated")


def _change_plan(account: Account, plan: Plan, change: Change) -> None:
    subscription, old, now = account.subscription, account.plan, account.now
    start, usage = new_billing_start(account, plan, change), quotas.used(account)
    subscription.former_plan_id = account.entitled_plan.id
    subscription.former_plan_until = subscription.paid_through
    subscription.plan_id = plan.id
    schedule.restart(account, start)
    if start is not None:
        subscription.period_end = subscription.paid_through = start
        if change is Change.PRO_RATA_CREDIT:
            subscription.period_start, subscription.paid_rate = now, _rate(plan, now)
            subscription.former_plan_until = subscription.covered_until = None
            quotas.set_used(account, usage)  # no payment was made, so it is not renewed
        if subscription.status is Status.PAST_DUE:
            dunning.clear(subscription)
            states.move(subscription, Status.ACTIVE)
    if not _same_currency(plan, old):
        subscription.paid_rate = 0
    for name in ("auto_pay_limit", "platform_fee_amount"):
        if (units := getattr(subscription, name)) is not None:
            setattr(subscription, name, money.rescale(units, old.decimals, plan.decimals))


def _rate(plan: Plan, now: int) -> int:
    assert plan.interval, "checked when the change was asked for"
    return schedule.value_of(plan) // (plan.interval.boundary(now, 1) - now)


def _same_currency(one: Plan, other: Plan) -> bool:
    return one.currency.upper() == other.currency.upper()
