"""Time that is given away: free days for a subscriber, and a complimentary subscription."""

from merchant.rules import dunning, endings, grants, quotas, schedule, states
from merchant.rules.account import Account, Gift
from merchant.rules.alerts import AlertKind
from merchant.rules.calendar import DAY, Period
from merchant.rules.errors import InvalidValue, NotAllowed
from merchant.rules.ids import new_id
from merchant.rules.records import (
    Authorization,
    AuthorizationStatus,
    IntentStatus,
    Source,
    Status,
)

MOST_DAYS = 3650
# Keeps gift upon gift inside the calendar.
_FURTHEST_END = 100 * 365 * DAY


def can_extend(account: Account) -> bool:
    return obstacle(account) is None


def obstacle(account: Account) -> NotAllowed | None:
    """Why free days cannot be given now, if they cannot."""
    subscription, code = account.subscription, "invalid_state"
    due_at, paid_through = subscription.due_at, subscription.paid_through
    if subscription.status is Status.EXPIRED or endings.is_over(account):
        why = "the subscription has ended"
    elif Status.PENDING in (subscription.status, subscription.former_status):
        why = "the subscription has not started"
    elif subscription.complimentary:
        if subscription.cancel_at:
            return None
        why = "the subscription is complimentary, and has no end"
    elif endings.paid_end(account) is None:
        why = "the customer's access has no end"
    elif account.open_attempt:
        code, why = "payment_in_flight", "a charge is in flight; try again once it has settled"
    elif due_at is not None and due_at < (paid_through or 0):
        code, why = "plan_change_unpaid", "a change of plan waits for its first payment"
    elif schedule.owes(subscription) and not subscription.auto_renew:
        # No charge would follow the free days, so they would take the place of this one.
        why = "it is set not to renew, and its only payment is still to come"
    else:
        return None
    return NotAllowed(code, f"cannot give free days: {why}")


def held_until(account: Account) -> int:
    """Free days follow this time. If it has passed, they start now."""
    subscription = account.subscription
    end = subscription.cancel_at if subscription.complimentary else subscription.paid_through
    return end or 0


def extend(account: Account, days: int) -> None:
    """Give free days on the plan that the customer holds. The next charge is at their end."""
    if refusal := obstacle(account):
        raise refusal
    subscription, start = account.subscription, max(held_until(account), account.now)
    end = start + days * DAY
    if end > account.now + _FURTHEST_END:
        raise InvalidValue("days", "would put the end more than a hundred years ahead")
    if subscription.complimentary:
        subscription.cancel_at = end
    else:
        _grant(account, start, end)
        _waive_what_is_due(account)
        schedule.restart(account, end)
        if subscription.status is Status.CANCELLED:
            subscription.effective_end = end
    account.emit("subscription.extended", Gift(days, Period(start, end)))


def begin_complimentary(account: Account) -> None:
    """Start a new subscription that lasts until it is cancelled, and never has a charge due.

    Its authorization only stands in for a wallet's. The gateway does not know it, and it is never
    `approved`, which every charge requires.
    """
    subscription, now, id = account.subscription, account.now, new_id("auth")
    stand_in = Authorization(
        id=id,
        subscription_id=subscription.id,
        plan_id=subscription.plan_id,
        status=AuthorizationStatus.NOT_NEEDED,
        gateway_key=id,
        gateway_id=id,
        gateway_user_id="",
        approved_at=now,
        created_at=now,
    )
    account.authorizations.append(stand_in)
    subscription.authorization_id = id
    subscription.complimentary, subscription.auto_renew = True, False
    grants.give(account, Source.GIFT, account.plan, Period(now, None))
    states.move(subscription, Status.ACTIVE)
    account.emit("subscription.created")
    account.emit("subscription.activated")


def _grant(account: Account, start: int, end: int) -> None:
    last, plan = grants.last(account), grants.last_plan(account)
    on_trial = last is not None and last.is_trial
    with quotas.changing_grants(account):
        gift = grants.give(account, Source.GIFT, plan, Period(start, end), extends_trial=on_trial)
        gift.prorated = True
    # The contract goes on counting from the last charge, so the wait must still allow for it.
    gift.renews_at = last.renews_at if last else None
    if plan.interval and not on_trial:
        # At the plan's price, so that a change of plan credits these days as it does paid ones.
        gift.value = int(plan.amount * plan.interval.elapsed(start, end))


def _waive_what_is_due(account: Account) -> None:
    subscription, intent = account.subscription, account.intent
    if intent and intent.status is IntentStatus.FAILED:
        intent.status = IntentStatus.CANCELLED
    if subscription.status is Status.PAST_DUE:
        dunning.forget(account)
    elif subscription.former_status is Status.PAST_DUE:
        subscription.former_status = dunning.status_when_clear(account)
    dunning.clear(subscription)
    if subscription.overdue_for is not None:
        subscription.overdue_for = None
        account.solve(AlertKind.RENEWAL_OVERDUE)
