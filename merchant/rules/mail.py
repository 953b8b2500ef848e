"""Which changes a payer is told of by mail, and whether a message is still true."""

from collections.abc import Collection, Iterator
from enum import StrEnum
from typing import NamedTuple

from merchant.rules import access, funds, schedule, states
from merchant.rules.account import Account
from merchant.rules.records import EndReason, Payment, Source, Status


class MailKind(StrEnum):
    WELCOME = "welcome"
    RECEIPT = "receipt"
    TRIAL_ENDING = "trial_ending"
    FUNDS_LOW = "funds_low"
    PAYMENT_FAILED = "payment_failed"
    ACCESS_ENDED = "access_ended"
    CANCELLED = "cancelled"
    PORTAL_LINK = "portal_link"


class Occasion(NamedTuple):
    """A reason to write. A subscription gets one message of a kind for each `key`."""

    kind: MailKind
    key: str
    occurred_at: int
    covered_by: MailKind | None = None  # a message about the same change, which says this too


def occasions(account: Account, stored: Collection[str], wake_at: int | None) -> Iterator[Occasion]:
    """What to tell of the change in hand, once it is concluded.

    `stored` holds the IDs of the records that existed before the change, and `wake_at` is the
    subscription's `wake_at` from before it.
    """
    subscription, now = account.subscription, account.now
    # What time alone brings about happened when it fell due, however late the worker comes.
    fell_due = min(wake_at or now, now)
    said = {notice.type: notice for notice in account.notices}
    if _has_just_started(account, stored, "subscription.activated" in said):
        yield Occasion(MailKind.WELCOME, "", now)
    for type, about, *_ in account.notices:
        if type == "payment.received" and isinstance(about, Payment) and _is_recent(about, now):
            yield Occasion(MailKind.RECEIPT, about.id, now)
    if "subscription.trial_will_end" in said:
        yield Occasion(MailKind.TRIAL_ENDING, str(subscription.due_at), fell_due)
    if "subscription.funds_low" in said and account.reading:
        yield Occasion(MailKind.FUNDS_LOW, str(account.reading.warned_from), now)
    # Retries leave `failed_at` as it is, so a run of failures is one occasion.
    if said.keys() & {"payment_intent.failed", "subscription.past_due"} and _is_declined(account):
        yield Occasion(MailKind.PAYMENT_FAILED, str(subscription.failed_at), now)
    # An address that no wallet has approved anything for may have been typed by a stranger.
    has_wallet = account.is_approved and not subscription.complimentary
    if cancel := said.get("subscription.cancelled") if has_wallet else None:
        by_time = subscription.end_reason is EndReason.SCHEDULED
        yield Occasion(MailKind.CANCELLED, str(cancel.sequence), fell_due if by_time else now)
    if notice := said.get("subscription.access_ended"):
        covered_by = MailKind.CANCELLED if cancel else None
        yield Occasion(MailKind.ACCESS_ENDED, str(notice.sequence), fell_due, covered_by)


def is_true(account: Account, kind: MailKind, key: str) -> bool:
    """Whether a notice about the subscription may still be sent. The account must be advanced."""
    subscription = account.subscription
    match kind:
        case MailKind.WELCOME:
            return subscription.status in (Status.TRIALING, Status.ACTIVE)
        case MailKind.TRIAL_ENDING:
            is_ahead = (subscription.due_at or 0) > account.now and key == str(subscription.due_at)
            return subscription.status is Status.TRIALING and is_ahead
        case MailKind.FUNDS_LOW:
            found = funds.outlook(account)
            is_ahead = (schedule.next_payment_at(subscription) or 0) > account.now
            return bool(found and found.is_short and is_ahead and subscription.failed_at is None)
        case MailKind.PAYMENT_FAILED:
            return _is_declined(account) and key == str(subscription.failed_at)
        case MailKind.CANCELLED:
            return subscription.status not in states.LIVE
        case MailKind.ACCESS_ENDED:
            return has_lost_access(account)
    raise ValueError(f"{kind} is not about a subscription")


def has_lost_access(account: Account) -> bool:
    return not access.access_of(account).granted and not _has_subscribed_again(account)


def is_in_doubt(account: Account, kind: MailKind) -> bool:
    """Whether a charge is under way that may be about to make the notice untrue."""
    is_trying = bool(account.open_attempt) or account.subscription.retry_requested
    return kind is MailKind.PAYMENT_FAILED and is_trying


def _has_just_started(account: Account, stored: Collection[str], activated: bool) -> bool:
    if any(each.link_expires_at is None for each in account.authorizations):
        return False  # it was imported or given, so nobody has just subscribed
    if activated and account.subscription.trial_end is None:
        return True
    return any(each.source is Source.TRIAL and each.id not in stored for each in account.grants)


def _is_recent(payment: Payment, now: int) -> bool:
    """A charge that is first reported after its period has gone by is history."""
    gone_by = payment.intent_id is None and (payment.next_pay_time or now + 1) <= now
    return payment.source != "import" and not gone_by


def _is_declined(account: Account) -> bool:
    """A payer is not asked to mend what may be our fault."""
    subscription = account.subscription
    # A subscription that expired without ever starting sends no "access ended" message, so this
    # one is still wanted.
    never_started = (
        subscription.end_reason is EndReason.UNPAID and subscription.former_status is Status.PENDING
    )
    is_open = subscription.status in states.BILLABLE or never_started
    return is_open and subscription.failed_at is not None and not subscription.may_be_our_fault


def _has_subscribed_again(account: Account) -> bool:
    """A purchase at the checkout has a customer of its own, with the same address."""
    around, subscription, plan = account.surroundings, account.subscription, account.plan
    others = [*around.siblings(subscription, plan), *around.namesakes(subscription, plan)]
    return any(other.status in (Status.TRIALING, Status.ACTIVE) for other in others)
