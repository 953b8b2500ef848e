"""Whether a subscription gives access now: by a grant, or by the wait that follows the last."""

from typing import NamedTuple

from merchant.rules import grants, schedule
from merchant.rules.account import Account
from merchant.rules.calendar import DAY
from merchant.rules.records import Status

# How long a charge is given to settle once the contract allows it, if the plan waits that long.
SETTLING = 3 * DAY


class Access(NamedTuple):
    granted: bool
    until: int | None = None  # None with access means that it does not end
    plan_id: str | None = None  # whose features apply


def access_of(account: Account) -> Access:
    """The account must have been advanced to its `now`."""
    subscription, now = account.subscription, account.now
    grant, last = grants.at(account, now), grants.last(account)
    if not grant or not last or subscription.status in (Status.PENDING, Status.EXPIRED):
        return Access(False)
    until = last.until
    match subscription.status:
        case Status.CANCELLED:
            until = subscription.effective_end
        case _ if subscription.complimentary:
            until = subscription.cancel_at
        case Status.PAST_DUE:
            grace_end = _grace_end(account)
            until = max(min(grace_end, subscription.cancel_at or grace_end), until or 0)
        case Status.ACTIVE | Status.TRIALING if schedule.owes(subscription) and (until or 0) <= now:
            # Due, and nobody has failed to pay: the delay is ours or the gateway's.
            until = wait_end(account)
            until = min(until, subscription.cancel_at or until)
    return Access(True, until, grant.plan_id) if until is None or now < until else Access(False)


def wait_end(account: Account) -> int:
    """When access ends if no charge is made. Only a new grant moves it.

    "The wait" is the time for which access outlasts the last grant while a charge is delayed
    through no fault of the customer. The plan's `max_wait_days` sets its length.
    """
    last, wait = grants.last(account), grants.last_plan(account).max_wait_days * DAY
    if last is None:
        return (account.subscription.due_at or 0) + wait
    # The contract counts from the last charge and may have longer months, so it can allow the next
    # charge well after our own due date.
    return max((last.until or 0) + wait, (last.renews_at or 0) + min(wait, SETTLING))


def announce(account: Account) -> Access:
    """Make sure that the newest event about the subscription shows its access as it is now."""
    subscription, access = account.subscription, access_of(account)
    id = access.plan_id
    shown = [id, access.until, account.plans[id].features] if id else None
    if shown != subscription.announced_access:
        subscription.announced_access = shown
        if not shown:
            account.emit("subscription.access_ended")
        elif not any(notice.type.startswith("subscription.") for notice in account.notices):
            account.emit("subscription.updated")
    return access


def _grace_end(account: Account) -> int:
    """Grace counts from the first decline, or from the end of the wait if that came first."""
    subscription, limit = account.subscription, wait_end(account)
    if subscription.may_be_our_fault:
        return limit
    return min(subscription.failed_at or 0, limit) + grants.last_plan(account).grace_days * DAY
