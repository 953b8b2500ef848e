"""Subscriptions, and what can be asked of them."""

import logging
from collections.abc import Callable

from merchant import inputs, links, subscribing, views
from merchant.accounting import complimentary
from merchant.api.routing import Call, Router
from merchant.gateway.errors import GatewayError
from merchant.resources import (
    CancelledSubscription,
    ChangingSubscription,
    Link,
    List,
    PaymentLink,
    Subscription,
)
from merchant.rules import actions, changes, endings, gifts, offers, records, states, timeline
from merchant.rules.account import Account
from merchant.storage import accounts

log = logging.getLogger(__name__)
route = Router("Subscriptions")


@route("POST", "/subscriptions", 201, 200)
def create_subscription(call: Call, body: inputs.NewSubscription) -> Subscription:
    """Send the customer to `payment_url`. Their return proves nothing: wait for an event.

    A subscription that is reused comes with status 200. If it is approved already, its
    `payment_url` leads to the customer's portal. A complimentary one is active at once, and has no
    `payment_url`.
    """
    if body.complimentary:
        account, is_new = complimentary.start(call.tx, body, call.now)
        reply = _show(account)
    else:
        draft = subscribing.draft_subscription(call.context, body)
        reply = _show(draft.account)  # drawing the QR code takes too long under the write lock
        _, account, is_new = subscribing.store_subscription(call.tx, draft)
    if is_new:
        return reply
    call.status = 200
    if not account.is_approved:
        return _show(account)
    reply = views.subscription(account)
    customer, settings = call.tx.require(records.Customer, reply.customer_id), call.context.settings
    portal = links.portal_link(settings, customer, call.now, return_url=body.return_url)
    reply.payment_url, reply.payment_url_expires_at = portal.url, portal.expires_at
    return reply


@route("GET", "/subscriptions")
def list_subscriptions(call: Call, query: inputs.SubscriptionQuery) -> List[Subscription]:
    def show(page: list[records.Subscription]) -> list[Subscription]:
        loaded = accounts.load(call.tx, page, call.now)
        return [_with_present_access(each, views.subscription(each)) for each in loaded]

    return call.page(records.Subscription, query, show)


@route("GET", "/subscriptions/{id}")
def read_subscription(call: Call, id: str) -> Subscription:
    (account,) = accounts.load(call.tx, [call.tx.require(records.Subscription, id)], call.now)
    return _with_present_access(account, _show(account))


@route("PATCH", "/subscriptions/{id}")
def update_subscription(call: Call, id: str, body: inputs.SubscriptionUpdate) -> Subscription:
    def update(account: Account) -> None:
        if body.model_fields_set - {"metadata"}:
            states.require(account.subscription, "change the subscription", *states.LIVE)
        subscribing.set_options(account, body)
        account.emit("subscription.updated")

    return _change(call, id, update)


@route("POST", "/subscriptions/{id}/cancel")
def cancel_subscription(call: Call, id: str, body: inputs.Cancellation) -> CancelledSubscription:
    """Billing stops at once, even if the gateway is down. No refund is made."""
    # Committed before the gateway is asked, so that nothing it does can delay the stop.
    with call.context.database.write() as tx, accounts.changing_one(tx, id, call.now) as account:
        endings.cancel(account, records.EndReason.REQUESTED, immediately=body.immediately)
    link = None
    if (account.successor or account.authorization) in offers.revocable(account):
        try:
            options = inputs.UnsubscribeOptions(return_url=body.return_url)
            link = subscribing.unsubscribe_link(call.context, account, options)
        except GatewayError as error:
            log.warning("cancelled without an unsubscribe link: %s", error)
    return CancelledSubscription(
        **dict(_show(account)),
        unsubscribe_url=link.url if link else None,
        unsubscribe_url_expires_at=link.expires_at if link else None,
    )


@route("POST", "/subscriptions/{id}/unsubscribe_link", 201)
def create_unsubscribe_link(call: Call, id: str, body: inputs.UnsubscribeOptions) -> Link:
    """The page on which the customer revokes the allowance. Revoking cancels the subscription."""
    return Link.model_validate(subscribing.unsubscribe_link(call.context, _peek(call, id), body))


@route("POST", "/subscriptions/{id}/payment_link", 201)
def create_payment_link(call: Call, id: str, body: inputs.LinkOptions) -> PaymentLink:
    """A fresh link. Approved with another wallet, it takes over and keeps the schedule."""
    account = _peek(call, id)
    draft = subscribing.draft_link(
        call.context, account, account.plan, records.Change.KEEP, body.return_url
    )
    url = draft.link_url or ""
    reply = PaymentLink(url=url, expires_at=draft.link_expires_at, qr_code=views.qr_code(url))
    subscribing.store_link(call.tx, draft, call.now)
    return reply


@route("POST", "/subscriptions/{id}/items")
def change_plan(call: Call, id: str, body: inputs.PlanChange) -> ChangingSubscription:
    """The old plan is billed until the customer approves the new one at `payment_url`."""
    account = _peek(call, id)
    with call.context.database.read() as tx:
        plan = subscribing.usable_plan(tx, body.plan_id)
    changes.check_plan_change(account, plan, body.change)
    change = views.change(account, plan, changes.terms(account, plan, body.change))
    if not body.preview:
        draft = subscribing.draft_link(call.context, account, plan, body.change, body.return_url)
        account = subscribing.store_link(call.tx, draft, call.now)
    return ChangingSubscription(**dict(_show(account)), change=change)


@route("POST", "/subscriptions/{id}/pause")
def pause_subscription(call: Call, id: str, body: inputs.Pause) -> Subscription:
    """Billing stops, and access lasts to the end of the paid period."""
    return _change(call, id, lambda account: actions.pause(account, body.resume_at))


@route("POST", "/subscriptions/{id}/resume")
def resume_subscription(call: Call, id: str, body: inputs.Nothing) -> Subscription:
    return _change(call, id, actions.resume)


@route("POST", "/subscriptions/{id}/extend")
def extend_subscription(call: Call, id: str, body: inputs.Extension) -> Subscription:
    """Give free days after the time that the customer holds. The next charge is at their end."""
    return _change(call, id, lambda account: gifts.extend(account, body.days))


@route("POST", "/subscriptions/{id}/reactivate")
def reactivate_subscription(call: Call, id: str, body: inputs.Nothing) -> Subscription:
    """Undo a cancel before `effective_end`, while the wallet's approval stands."""
    return _change(call, id, actions.reactivate)


@route("POST", "/subscriptions/{id}/retry")
def retry_payment(call: Call, id: str, body: inputs.Nothing) -> Subscription:
    """Try a failed payment again within seconds. The outcome comes as an event."""
    return _change(call, id, actions.retry)


@route("POST", "/subscriptions/{id}/usage")
def record_usage(call: Call, id: str, body: inputs.Usage) -> Subscription:
    return _change(call, id, lambda account: actions.record_usage(account, body.quantity))


def _change(call: Call, id: str, action: Callable[[Account], None]) -> Subscription:
    with accounts.changing_one(call.tx, id, call.now) as account:
        action(account)
    return _show(account)


def _peek(call: Call, id: str) -> Account:
    """Read in a transaction of its own, which has ended by the time the gateway is called."""
    with call.context.database.read() as tx:
        return accounts.read(tx, id, call.now)


def _with_present_access(account: Account, stored: Subscription) -> Subscription:
    """Its access agrees with the entitlement call, even while the worker is behind."""
    if (wake_at := account.subscription.wake_at) is not None and wake_at <= account.now:
        timeline.advance(account)
        present = views.subscription(account)
        stored.access, stored.features = present.access, present.features
    return stored


def _show(account: Account) -> Subscription:
    shown = views.subscription(account)
    if shown.first_payment and shown.payment_url:
        shown.first_payment.qr_code = views.qr_code(shown.payment_url)
    return shown
