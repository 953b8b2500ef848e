"""Whether a subscription gives access now."""

from typing import NamedTuple

from merchant.rules import dunning, schedule, timeline
from merchant.rules.account import Account
from merchant.rules.records import Status


class Access(NamedTuple):
    granted: bool
    until: int | None = None  # None with access means that it does not end


def access_of(account: Account) -> Access:
    """The account must have been advanced to its `now`."""
    subscription, now = account.subscription, account.now
    until = subscription.paid_through
    if (subscription.period_start or 0) > now:
        return Access(False)  # paid ahead of a future anchor
    match subscription.status:
        case Status.PENDING | Status.EXPIRED:
            return Access(False)
        case Status.CANCELLED:
            until = subscription.effective_end
        case Status.PAST_DUE:
            until = dunning.grace_end(account)
        case Status.PAUSED if subscription.period_start is None:
            return Access(False)
        case Status.ACTIVE | Status.TRIALING if schedule.owes(subscription) and (until or 0) <= now:
            # Due, and nobody has failed to pay: the delay is ours or the gateway's.
            until = timeline.wait_end(account) or now
            until = min(until, subscription.cancel_at or until)
    return Access(True, until) if until is None or now < until else Access(False)
