"""The states of a subscription, and the moves between them."""

from merchant.rules.errors import NotAllowed
from merchant.rules.records import Status, Subscription

PENDING, TRIALING, ACTIVE = Status.PENDING, Status.TRIALING, Status.ACTIVE
PAST_DUE, PAUSED = Status.PAST_DUE, Status.PAUSED
CANCELLED, EXPIRED = Status.CANCELLED, Status.EXPIRED

BILLABLE = frozenset({PENDING, TRIALING, ACTIVE, PAST_DUE})
LIVE = BILLABLE | {PAUSED}

TRANSITIONS: dict[Status, frozenset[Status]] = {
    PENDING: frozenset({TRIALING, ACTIVE, CANCELLED, EXPIRED}),
    TRIALING: frozenset({ACTIVE, PAST_DUE, CANCELLED, EXPIRED}),
    # Back to pending only when a first payment found by polling turns out to have been short.
    ACTIVE: frozenset({PAST_DUE, PAUSED, CANCELLED, EXPIRED, PENDING}),
    PAST_DUE: frozenset({ACTIVE, TRIALING, CANCELLED, EXPIRED}),
    PAUSED: frozenset({ACTIVE, CANCELLED}),
    CANCELLED: LIVE | {EXPIRED},
    # A late approval can undo an expiry, and a late payment still buys its period.
    EXPIRED: LIVE | {CANCELLED},
}


def move(subscription: Subscription, to: Status) -> None:
    if to not in TRANSITIONS[subscription.status]:
        message = f"a subscription that is {subscription.status} cannot become {to}"
        raise NotAllowed("invalid_state", message)
    subscription.status = to


def require_billed(subscription: Subscription, action: str) -> None:
    if subscription.complimentary:
        raise NotAllowed("complimentary", f"cannot {action}: the subscription is complimentary")


def require(subscription: Subscription, action: str, *allowed: Status) -> None:
    if subscription.status not in allowed:
        raise NotAllowed("invalid_state", f"cannot {action}: it is {subscription.status}")
