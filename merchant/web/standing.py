"""How a subscription stands now, as the portal, the return pages and the dashboard all tell it."""

from dataclasses import dataclass

from merchant import views
from merchant.resources import Quota
from merchant.rules import access, actions, endings, funds, gifts, grants, offers, schedule, states
from merchant.rules.account import Account
from merchant.rules.calendar import Period
from merchant.rules.records import Authorization, Grant, Intent, Reading, Status


@dataclass(frozen=True)
class Standing:
    """What a page says about a subscription, and what it may offer."""

    account: Account
    access: access.Access
    access_has_ended: bool  # although the subscription goes on
    grant: Grant | None  # the one that covers now, or else the last
    period: Period | None
    next_payment_at: int | None
    paid_end: int | None
    quota: Quota | None
    reading: Reading | None
    outlook: funds.Outlook | None
    open_link: Authorization | None
    lasting_offer: Authorization | None
    offer: offers.Offer | None
    held: Intent | None
    hold: schedule.Hold | None  # why
    billing_is_held: bool  # until the operator has settled the price
    revocable: list[Authorization]
    is_live: bool
    can_retry: bool
    can_reactivate: bool
    customer_can_pay: bool
    customer_can_pause: bool
    customer_can_resume: bool


def standing(account: Account) -> Standing:
    subscription, given = account.subscription, access.access_of(account)
    is_live = subscription.status in states.LIVE
    has_started = subscription.status is not Status.PENDING
    held = schedule.held_intent(account)
    return Standing(
        account=account,
        access=given,
        access_has_ended=is_live and has_started and not given.granted,
        grant=grants.at(account, account.now),
        period=grants.current_period(account),
        next_payment_at=schedule.next_payment_at(subscription),
        paid_end=endings.paid_end(account),
        quota=views.quota([account]),
        reading=funds.latest(account),
        outlook=funds.outlook(account),
        open_link=offers.open_link(account),
        lasting_offer=offers.lasting_offer(account),
        offer=offers.open_offer(account),
        held=held,
        hold=schedule.reason_to_hold(account, held) if held else None,
        billing_is_held=is_live and subscription.disputed_amount is not None,
        revocable=offers.revocable(account),
        is_live=is_live,
        can_retry=actions.can_retry(account),
        can_reactivate=actions.can_reactivate(account),
        customer_can_pay=actions.customer_can_pay(account),
        customer_can_pause=actions.customer_can(account, "pause"),
        customer_can_resume=actions.customer_can(account, "resume"),
    )


def still_holds(done: str, account: Account) -> bool:
    """Whether the notice of an action is true now: its URL outlives the state that it tells of."""
    subscription = account.subscription
    match done:
        case "cancel":
            return subscription.status not in states.LIVE
        case "reactivate" | "reused" | "complimentary":
            return subscription.status in states.LIVE
        case "extend":
            return gifts.held_until(account) > account.now and not endings.is_over(account)
        case "pause":
            return subscription.status is Status.PAUSED
        case "resume":
            return subscription.status in states.BILLABLE
        case "retry" | "pay":
            is_next = subscription.bill_at is not None and subscription.bill_at <= account.now
            return bool(account.open_attempt) or (is_next and not subscription.backoffs)
        case "created" | "payment-link":
            return offers.open_link(account) is not None
        case "change-plan":
            return offers.open_offer(account) is not None
    return False
