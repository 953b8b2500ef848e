"""How a subscription stops."""

from merchant.rules import schedule, states
from merchant.rules.account import Account
from merchant.rules.alerts import AlertKind
from merchant.rules.records import EndReason, Status


def cancel(account: Account, reason: EndReason, *, immediately: bool = False) -> None:
    """Stop billing now. Never refused: for one that has already stopped it does nothing new."""
    subscription, now = account.subscription, account.now
    if subscription.status in states.LIVE:
        subscription.former_status = subscription.status
        states.move(subscription, Status.CANCELLED)
        subscription.cancelled_at, subscription.end_reason = now, reason
        subscription.effective_end = now if immediately else paid_end(account)
        _stop(account)
        account.emit("subscription.cancelled")
    elif subscription.status is Status.CANCELLED and immediately and not is_over(account):
        subscription.effective_end = now
        account.emit("subscription.updated")
    elif subscription.end_reason is EndReason.LINK_LAPSED:
        # From here on, a late approval no longer revives it.
        subscription.cancelled_at, subscription.end_reason = now, reason


def expire(account: Account, reason: EndReason | None = None) -> None:
    subscription = account.subscription
    if subscription.status is not Status.CANCELLED:
        subscription.effective_end, subscription.end_reason = account.now, reason
    states.move(subscription, Status.EXPIRED)
    _stop(account)
    account.emit("subscription.expired")


def paid_end(account: Account) -> int | None:
    """The end of what was paid for, and not before now. A one-time purchase has no end."""
    subscription = account.subscription
    if subscription.period_start is not None and subscription.paid_through is None:
        return None
    return max(subscription.paid_through or 0, account.now)


def is_over(account: Account) -> bool:
    end = account.subscription.effective_end
    return end is not None and end <= account.now


def _stop(account: Account) -> None:
    schedule.drop_intent(account)
    if account.subscription.overdue_for is not None:
        account.solve(AlertKind.RENEWAL_OVERDUE)
