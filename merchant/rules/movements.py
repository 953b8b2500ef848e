"""What a change to a subscription means for the business: revenue, churn and recoveries."""

from collections.abc import Iterator
from enum import StrEnum
from typing import NamedTuple

from merchant.rules import states
from merchant.rules.account import Account
from merchant.rules.ids import new_id
from merchant.rules.records import EndReason, Payment, Status, Subscription

PAYING = (Status.ACTIVE, Status.PAST_DUE)


class Kind(StrEnum):
    # A subscription began, or ceased, to count as recurring revenue of a plan.
    STARTED = "started"
    STOPPED = "stopped"
    # A payment arrived after it had been declined.
    RECOVERED = "recovered"
    # A paying subscription ended.
    ENDED_BY_PAYER = "ended_by_payer"
    ENDED_UNPAID = "ended_unpaid"
    ENDED_BY_STAFF = "ended_by_staff"
    ENDED_BY_KEY = "ended_by_key"
    ENDED_AS_ARRANGED = "ended_as_arranged"
    ENDED_BY_UNKNOWN = "ended_by_unknown"  # before who did what was recorded


CHURN = (Kind.ENDED_BY_PAYER, Kind.ENDED_UNPAID)
OWN_ENDINGS = (Kind.ENDED_BY_STAFF, Kind.ENDED_BY_KEY, Kind.ENDED_AS_ARRANGED)
ENDINGS = (*CHURN, *OWN_ENDINGS, Kind.ENDED_BY_UNKNOWN)

_ASKED_BY = {"payer": Kind.ENDED_BY_PAYER, "api_key": Kind.ENDED_BY_KEY}


class Movement(NamedTuple):
    """An ending has its subscription's ID, and a recovery its payment's, so each can be undone."""

    id: str
    kind: Kind
    plan_id: str
    created_at: int


class Position(NamedTuple):
    """How a subscription stood before a change. The defaults are those of a new one."""

    renews_on: str | None = None
    is_live: bool = True
    is_declined: bool = False


def position(account: Account) -> Position:
    subscription = account.subscription
    renews = subscription.status in PAYING and subscription.auto_renew and _recurs(account)
    return Position(
        subscription.plan_id if renews else None,
        subscription.status in states.LIVE,
        subscription.failed_at is not None and not subscription.may_be_our_fault,
    )


def made(before: Position, account: Account) -> Iterator[Movement]:
    subscription, after, now = account.subscription, position(account), account.now
    if before.renews_on != after.renews_on:
        for kind, plan_id in ((Kind.STOPPED, before.renews_on), (Kind.STARTED, after.renews_on)):
            if plan_id:
                yield Movement(new_id("mov"), kind, plan_id, now)
    was_paying = subscription.former_status in (*PAYING, Status.PAUSED)
    if before.is_live and not after.is_live and was_paying and _recurs(account):
        kind = _ending(subscription)
        yield Movement(subscription.id, kind, subscription.plan_id, now)
    if before.is_declined and not after.is_declined:
        for payment in [each for each in _told(account, "payment.received") if each.intent_id][:1]:
            yield Movement(payment.id, Kind.RECOVERED, payment.plan_id, now)


def undone(before: Position, account: Account) -> Iterator[str]:
    """The IDs of movements to delete: an ending that was undone, or a payment taken back."""
    if not before.is_live and account.subscription.status in states.LIVE:
        yield account.subscription.id
    yield from (each.id for each in _told(account, "payment.voided"))
    yield from (each.id for each in _told(account, "payment.corrected") if not each.intent_id)


def _recurs(account: Account) -> bool:
    return account.plan.interval_unit is not None and not account.subscription.complimentary


def _ending(subscription: Subscription) -> Kind:
    match subscription.end_reason:
        case EndReason.REVOKED:
            return Kind.ENDED_BY_PAYER
        case EndReason.UNPAID:
            return Kind.ENDED_UNPAID
        case EndReason.REQUESTED | EndReason.REFUNDED:
            return _ASKED_BY.get(subscription.cancelled_by or "", Kind.ENDED_BY_STAFF)
    return Kind.ENDED_AS_ARRANGED


def _told(account: Account, type: str) -> list[Payment]:
    about = (notice.about for notice in account.notices if notice.type == type)
    return [each for each in about if isinstance(each, Payment)]
