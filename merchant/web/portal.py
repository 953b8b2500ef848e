"""The customer's own pages. The link is the only credential, so no cookie grants anything here."""

from collections.abc import Callable

import sqlalchemy as sa
from flask import Blueprint, Response, make_response, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from merchant import inputs, links, subscribing
from merchant.context import Context
from merchant.rules import actions, endings, offers
from merchant.rules.account import Account
from merchant.rules.calendar import DAY
from merchant.rules.errors import NotFound
from merchant.rules.records import (
    Authorization,
    Change,
    Customer,
    EndReason,
    Payment,
    Plan,
    Status,
    Subscription,
)
from merchant.storage import accounts
from merchant.storage.tables import payments, subscriptions
from merchant.storage.transaction import Condition
from merchant.web import forms
from merchant.web.standing import standing, still_holds

# Lets the page to which the gateway redirects offer the way back.
COOKIE = "paycycle_portal"
PAYMENTS_PER_PAGE = 24


def _pay(account: Account) -> None:
    form = request.form
    actions.pay_for_customer(account, form.get("intent_id", ""), form.get("amount", ""))


CHANGES: dict[str, Callable[[Account], None]] = {
    "cancel": lambda account: endings.cancel(account, EndReason.REQUESTED),
    "reactivate": actions.reactivate,
    "retry": actions.retry_for_customer,
    "pay": _pay,
    "pause": actions.pause_for_customer,
    "resume": actions.resume_for_customer,
}
DONE = {
    "cancel": "Your subscription is cancelled.",
    "reactivate": "Your subscription is back on.",
    "retry": "We are trying the payment again. Reload this page in a minute to see the result.",
    "pay": "The payment is approved. Reload this page in a minute to see the result.",
    "pause": "Your subscription is paused.",
    "resume": "Your subscription is running again.",
}


def blueprint(context: Context) -> Blueprint:
    portal = Blueprint("portal", __name__, url_prefix="/portal/<token>")

    @portal.get("")
    def home(token: str) -> str:
        return _home(context, token)

    @portal.get("/<id>/cancel")
    def confirm_cancel(token: str, id: str) -> ResponseReturnValue:
        shown = standing(_own_account(context, token, id))
        if not shown.is_live:
            return redirect(url_for(".home", token=token))
        return render_template("portal/cancel.html", token=token, it=shown)

    @portal.post(f"/<id>/<any({', '.join(CHANGES)}, wallet, revoke):action>")
    def act(token: str, id: str, action: str) -> ResponseReturnValue:
        account = _own_account(context, token, id)
        try:
            if action not in CHANGES:
                return _leave_for_gateway(context, token, account, action)
            now = context.clock.now()
            with context.database.write() as tx, accounts.changing_one(tx, id, now) as account:
                CHANGES[action](account)
        except forms.REFUSALS as error:
            problem = forms.problem_of(error, for_customer=True)
            return _home(context, token, problem), problem.status
        return redirect(url_for(".home", token=token, done=action, subscription=id), 303)

    return portal


def _home(context: Context, token: str, problem: forms.Problem | None = None) -> str:
    now = context.clock.now()
    customer_id = links.read_token(context.settings, "portal", token, now)
    with context.database.read() as tx:
        customer = tx.get(Customer, customer_id)
        if customer is None:
            raise links.BadLink
        own = accounts.of_customer(tx, customer_id, now)[::-1]
        theirs = sa.select(subscriptions.c.id).where(subscriptions.c.customer_id == customer_id)
        where: list[Condition] = [payments.c.subscription_id.in_(theirs)]
        if before := request.args.get("before"):
            where.append(payments.c.id < before)
        paid = tx.find(
            Payment, *where, order_by=[payments.c.id.desc()], limit=PAYMENTS_PER_PAGE + 1
        )
        plans = tx.find_in(Plan, "id", {payment.plan_id for payment in paid})
    own.sort(key=lambda account: account.subscription.status is Status.EXPIRED)
    return render_template(
        "portal/home.html",
        token=token,
        customer=customer,
        standings=list(map(standing, own)),
        payments=paid[:PAYMENTS_PER_PAGE],
        has_older=len(paid) > PAYMENTS_PER_PAGE,
        plans={plan.id: plan for plan in plans},
        notice=_notice(own),
        problem=problem,
    )


def _notice(own: list[Account]) -> str | None:
    done, id = request.args.get("done", ""), request.args.get("subscription")
    holds = any(each.subscription.id == id and still_holds(done, each) for each in own)
    return DONE.get(done) if holds else None


def _own_account(context: Context, token: str, id: str) -> Account:
    """Another customer's subscription gets the same answer as one that does not exist."""
    now = context.clock.now()
    customer_id = links.read_token(context.settings, "portal", token, now)
    with context.database.read() as tx:
        subscription = tx.get(Subscription, id)
        if subscription is None or subscription.customer_id != customer_id:
            raise NotFound("subscription")
        return accounts.read(tx, id, now)


def _leave_for_gateway(context: Context, token: str, account: Account, action: str) -> Response:
    if action == "revoke":
        options = forms.read(inputs.UnsubscribeOptions, {"authorization_id": str})
        url = subscribing.unsubscribe_link(context, account, options).url
    else:
        url = _wallet_link(context, account).link_url or ""
    response = make_response(redirect(url, 303))
    forms.set_cookie(response, context.settings, COOKIE, token, "/", DAY)
    return response


def _wallet_link(context: Context, account: Account) -> Authorization:
    offers.require_no_offer(account)
    if link := offers.reusable_link(account):
        return link
    link = subscribing.draft_link(context, account, account.plan, Change.KEEP)
    with context.database.write() as tx:
        subscribing.store_link(tx, link, context.clock.now())
    return link
