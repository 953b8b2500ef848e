"""Where the gateway sends a customer back. Arriving proves nothing, so these pages only read."""

from collections.abc import Callable
from contextlib import suppress
from typing import Literal

from flask import Blueprint, Response, make_response, render_template, request

from merchant import links
from merchant.context import Context
from merchant.rules import schedule, states
from merchant.rules.account import Account
from merchant.rules.records import Authorization, AuthorizationStatus
from merchant.rules.reports import AWAITING_APPROVAL
from merchant.storage import accounts
from merchant.web import portal
from merchant.web.standing import standing

REFRESH_SECONDS = 3

Stage = Literal[
    "approving", "paying", "held", "declined", "confirmed", "lapsed", "ended", "revoking", "revoked"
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


def _approval_stage(account: Account, authorization: Authorization) -> Stage:
    subscription = account.subscription
    if authorization.status is AuthorizationStatus.LAPSED:
        return "lapsed"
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
    stage = stage_of(account, authorization)
    response = make_response(
        render_template(
            "portal/return.html",
            stage=stage,
            waiting=stage in _WAITING,
            it=standing(account),
            plan=account.plans[authorization.plan_id],
            token=_portal_token(context, account),
        )
    )
    if stage in _WAITING:
        response.headers["Refresh"] = str(REFRESH_SECONDS)
    return response


def _portal_token(context: Context, account: Account) -> str | None:
    """The portal link that this browser came from. The gateway knows our URL, so it earns none."""
    token = request.cookies.get(portal.COOKIE, "")
    with suppress(links.BadLink):
        customer_id = links.read_token(context.settings, "portal", token, account.now)
        if customer_id == account.subscription.customer_id:
            return token
    return None
