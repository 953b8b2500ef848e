"""How a subscription stops."""

from merchant.rules import duplicates, grants, schedule, states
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
        return
    if approval_would_revive(account):
        # With this reason recorded, a late approval no longer restarts it.
        subscription.cancelled_at, subscription.end_reason = now, reason
    if subscription.status is Status.CANCELLED and immediately and not is_over(account):
        subscription.effective_end = now
        account.emit("subscription.updated")


def approval_would_revive(account: Account) -> bool:
    """Whether it ended in a way that is undone if we now hear that an open link was approved."""
    unapproved = any(each.approved_at is None for each in account.authorizations)
    reason = account.subscription.end_reason
    return unapproved and reason in (EndReason.LINK_LAPSED, EndReason.REVOKED, EndReason.UNPAID)


def undo(account: Account) -> None:
    """Return it to the state in which it stopped."""
    subscription = account.subscription
    states.move(subscription, subscription.former_status or Status.PENDING)
    subscription.former_status = subscription.end_reason = None
    subscription.cancelled_at = subscription.effective_end = None


def expire(account: Account, reason: EndReason | None = None) -> None:
    subscription = account.subscription
    if subscription.status is not Status.CANCELLED:
        subscription.former_status = subscription.status
        subscription.effective_end, subscription.end_reason = account.now, reason
    states.move(subscription, Status.EXPIRED)
    _stop(account)
    account.emit("subscription.expired")


def paid_end(account: Account) -> int | None:
    """The end of what was paid for, and not before now. A one-time purchase has no end."""
    last = grants.last(account)
    end = last.until if last and not account.subscription.complimentary else 0
    return None if end is None else max(end, account.now)


def is_over(account: Account) -> bool:
    end = account.subscription.effective_end
    return end is not None and end <= account.now


def _stop(account: Account) -> None:
    schedule.drop_intent(account)
    if account.subscription.overdue_for is not None:
        account.solve(AlertKind.RENEWAL_OVERDUE)
    if account.subscription.due_at is not None:
        duplicates.stopped(account)
