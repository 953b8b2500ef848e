"""How a subscription stands now, as the portal, the return pages and the dashboard all tell it."""

from dataclasses import dataclass

from merchant import subscribing, views
from merchant.resources import Quota
from merchant.rules import access, actions, changes, endings, schedule, states
from merchant.rules.account import Account
from merchant.rules.errors import NotAllowed
from merchant.rules.records import Authorization, Change, Intent, IntentStatus, Plan, Status
from merchant.rules.reports import can_be_approved


@dataclass(frozen=True)
class Offer:
    """A change of plan that waits for the customer."""

    link: Authorization
    plan: Plan
    billing_start: int | None  # if it were approved now; None means at once


@dataclass(frozen=True)
class Standing:
    """What a page says about a subscription, and what it may offer."""

    account: Account
    access: access.Access
    access_has_ended: bool  # although the subscription goes on
    next_payment_at: int | None
    paid_end: int | None
    quota: Quota | None
    open_link: Authorization | None
    offer: Offer | None
    held: Intent | None
    revocable: list[Authorization]
    is_live: bool
    can_retry: bool
    can_reactivate: bool


def standing(account: Account) -> Standing:
    subscription, given = account.subscription, access.access_of(account)
    is_live = subscription.status in states.LIVE
    has_started = subscription.status is not Status.PENDING
    return Standing(
        account=account,
        access=given,
        access_has_ended=is_live and has_started and not given.granted,
        next_payment_at=schedule.next_payment_at(subscription),
        paid_end=endings.paid_end(account),
        quota=views.quota([account]),
        open_link=views.open_link(account),
        offer=open_offer(account),
        held=held_intent(account),
        revocable=subscribing.revocable(account),
        is_live=is_live,
        can_retry=actions.can_retry(account),
        can_reactivate=actions.can_reactivate(account),
    )


def held_intent(account: Account) -> Intent | None:
    """The payment that is not charged until the merchant approves it."""
    intent = account.intent
    return intent if intent and intent.status is IntentStatus.REQUIRES_ACTION else None


def open_offer(account: Account) -> Offer | None:
    """Looks behind a newer wallet link, which the API can make, until that is approved."""
    if account.subscription.status not in states.LIVE:
        return None
    for link in reversed(account.authorizations):
        if link.approved_at:
            break
        is_open = can_be_approved(link, account.now)
        if is_open and link.change is not Change.KEEP and link.plan_id != account.plan.id:
            plan = account.plans[link.plan_id]
            return Offer(link, plan, changes.new_billing_start(account, plan, link.change))
    return None


def require_no_offer(account: Account) -> None:
    """A wallet link made now would outrank the offer, and nobody would be told."""
    if offer := open_offer(account):
        message = f"a change to {offer.plan.name} waits for approval, which any wallet can give"
        raise NotAllowed("plan_change_open", message)


def still_holds(done: str, account: Account) -> bool:
    """Whether the notice of an action is true now: its URL outlives the state that it tells of."""
    subscription = account.subscription
    match done:
        case "cancel":
            return subscription.status not in states.LIVE
        case "reactivate":
            return subscription.status in states.LIVE
        case "pause":
            return subscription.status is Status.PAUSED
        case "resume":
            return subscription.status in states.BILLABLE
        case "retry" | "pay":
            is_next = subscription.bill_at is not None and subscription.bill_at <= account.now
            return bool(account.open_attempt) or (is_next and not subscription.backoffs)
        case "created" | "payment-link":
            return views.open_link(account) is not None
        case "change-plan":
            return open_offer(account) is not None
    return False
