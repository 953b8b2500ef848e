"""Where the gateway sends a customer back. Arriving proves nothing, so these pages only read."""

from collections.abc import Callable
from contextlib import suppress
from typing import Literal

from flask import Blueprint, Response, g, make_response, render_template, request

from merchant import links
from merchant.checkout import shelf
from merchant.context import Context
from merchant.rules import checkouts, schedule, states
from merchant.rules.account import Account
from merchant.rules.calendar import DAY
from merchant.rules.facts import Link
from merchant.rules.records import Authorization, AuthorizationStatus, Customer
from merchant.rules.reports import AWAITING_APPROVAL
from merchant.settings import Settings
from merchant.storage import accounts
from merchant.storage.transaction import Transaction
from merchant.web import forms, portal
from merchant.web.standing import standing

REFRESH_SECONDS = 3
# Shows that this browser is the one that began a checkout.
BUYER_COOKIE = "paycycle_buyer"

Stage = Literal[
    "approving",
    "paying",
    "held",
    "declined",
    "confirmed",
    "lapsed",
    "ended",
    "unused",
    "revoking",
    "revoked",
]
_WAITING = ("approving", "paying", "revoking")


def blueprint(context: Context) -> Blueprint:
    returns = Blueprint("returns", __name__)

    @returns.get("/subscribed/<token>")
    def subscribed(token: str) -> Response:
        return _show(context, "subscribed", token, _approval_stage)

    @returns.get("/unsubscribed/<token>")
    def unsubscribed(token: str) -> Response:
        return _show(context, "unsubscribed", token, _revocation_stage)

    return returns


def remember_buyer(response: Response, settings: Settings, link: Authorization) -> None:
    """The cookie goes only to this link's return page, so each tab has its own."""
    page = links.approved_url(settings, link.id, link.created_at)
    token = links.signed_token(settings, "buyer", link.id, link.created_at + DAY)
    path = page.removeprefix(settings.merchant_public_url)
    forms.set_cookie(response, settings, BUYER_COOKIE, token, path, DAY)


def _approval_stage(account: Account, authorization: Authorization) -> Stage:
    subscription = account.subscription
    if authorization.status is AuthorizationStatus.LAPSED:
        return "lapsed"
    is_replaced = authorization.status is AuthorizationStatus.REPLACED
    if authorization.from_checkout and (is_replaced or account.is_outdated(authorization)):
        return "unused"  # the subscription may be a stranger's, so the page says nothing of it
    if subscription.status not in states.LIVE:
        return "ended"
    if authorization.status in AWAITING_APPROVAL:
        return "approving"
    if authorization.status is not AuthorizationStatus.APPROVED:
        return "ended"
    if schedule.held_intent(account):
        return "held"
    if subscription.failed_at is not None:
        trying = subscription.retry_requested or account.open_attempt
        return "paying" if trying else "declined"
    if account.open_attempt:
        return "paying"
    owes = subscription.status in states.BILLABLE and schedule.owes(subscription)
    return "paying" if owes and (subscription.due_at or 0) <= account.now else "confirmed"


def _revocation_stage(account: Account, authorization: Authorization) -> Stage:
    return "revoked" if authorization.status is AuthorizationStatus.REVOKED else "revoking"


def _show(
    context: Context, page: str, token: str, stage_of: Callable[[Account, Authorization], Stage]
) -> Response:
    now = context.clock.now()
    id = links.read_token(context.settings, page, token, now)
    with context.database.read() as tx:
        authorization = tx.get(Authorization, id)
        if authorization is None:
            raise links.BadLink
        account = accounts.read(tx, authorization.subscription_id, now)
        customer = tx.require(Customer, account.subscription.customer_id)
        plan = account.plans[authorization.plan_id]
        product = shelf.for_sale(tx, plan.product_id) if authorization.from_checkout else None
        buyers_portal = _buyers_portal(context.settings, tx, account, customer, authorization)
    stage = stage_of(account, authorization)
    response = make_response(
        render_template(
            "portal/return.html",
            stage=stage,
            waiting=stage in _WAITING,
            it=standing(account),
            plan=plan,
            product=product,
            authorization=authorization,
            token=_portal_token(context.settings, customer, now),
            buyers_portal=buyers_portal,
        )
    )
    if stage in _WAITING:
        response.headers["Refresh"] = str(REFRESH_SECONDS)
    return response


def _portal_token(settings: Settings, customer: Customer, now: int) -> str | None:
    """The token of the portal link that this browser came from, if any.

    The gateway knows this page's URL, so the URL alone never leads to the portal.
    """
    token = request.cookies.get(portal.COOKIE, "")
    with suppress(links.BadLink):
        given = links.read_pass(settings, "portal", token, now)
        if given.id == given.holder(customer).id:
            g.return_url = given.return_url
            return token
    return None


def _buyers_portal(
    settings: Settings, tx: Transaction, account: Account, customer: Customer, link: Authorization
) -> Link | None:
    """For the browser that made this purchase, as long as the customer holds nothing else."""
    try:
        id = links.read_token(settings, "buyer", request.cookies.get(BUYER_COOKIE, ""), account.now)
    except links.BadLink:
        return None
    is_billed = id == account.authorization.id and link.status is AuthorizationStatus.APPROVED
    if id != link.id or not is_billed or customer.link_version:
        return None
    own = accounts.of_customer(tx, customer.id, account.now)
    bought = [each.subscription.id for each in own if not checkouts.is_unapproved(each)]
    is_alone = bought == [link.subscription_id]
    return links.portal_link(settings, customer, account.now) if is_alone else None
