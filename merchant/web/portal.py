"""The customer's own pages. The link is the only credential, so no cookie grants anything here."""

from collections.abc import Callable

import sqlalchemy as sa
from flask import Blueprint, Response, g, make_response, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from merchant import inputs, links, subscribing
from merchant.checkout import buying, shelf
from merchant.context import Context
from merchant.rules import actions, changes, checkouts, endings, offers, states, switching
from merchant.rules.account import Account
from merchant.rules.calendar import DAY
from merchant.rules.errors import NotAllowed, NotFound
from merchant.rules.records import (
    Change,
    Customer,
    EndReason,
    Payment,
    Plan,
    Product,
    Status,
    Subscription,
)
from merchant.storage import accounts, throttle
from merchant.storage.tables import payments, subscriptions
from merchant.storage.transaction import Condition, Transaction
from merchant.web import forms, leaving
from merchant.web.standing import standing, still_holds

# Lets the page to which the gateway redirects offer the way back.
COOKIE = "paycycle_portal"
PAYMENTS_PER_PAGE = 24
RESTARTS_PER_DAY = 10


def _pay(account: Account) -> None:
    form = request.form
    actions.pay_for_customer(account, form.get("intent_id", ""), form.get("amount", ""))


CHANGES: dict[str, Callable[[Account], None]] = {
    "cancel": lambda account: endings.cancel(account, EndReason.REQUESTED),
    "reactivate": checkouts.reactivate_for_customer,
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

    @portal.get("/<id>/plans")
    def choose_plan(token: str, id: str) -> ResponseReturnValue:
        account = _own_account(context, token, id)
        with context.database.read() as tx:
            choices = _choices(tx, account)
        if not choices:
            return redirect(url_for(".home", token=token))
        if plan := next((each for each in choices if each.id == request.args.get("plan_id")), None):
            terms = changes.terms(account, plan, switching.way(account, plan))
            shown = {"account": account, "plan": plan, "terms": terms}
            return render_template("portal/preview.html", token=token, **shown)
        groups = shelf.across_networks(choices)
        return render_template("portal/plans.html", token=token, account=account, groups=groups)

    @portal.post(f"/<id>/<any({', '.join(CHANGES)}, wallet, plan, again, revoke):action>")
    def act(token: str, id: str, action: str) -> ResponseReturnValue:
        account = _own_account(context, token, id)
        try:
            if action not in CHANGES:
                return _leave_for_gateway(context, token, account, action)
            now = context.clock.now()
            with context.database.write() as tx, accounts.changing_one(tx, id, now) as account:
                CHANGES[action](account)
                if action in ("reactivate", "resume"):
                    _count_restart(tx, id)
        except forms.REFUSALS as error:
            problem = forms.problem_of(error, for_customer=True)
            return _home(context, token, problem), problem.status
        return redirect(url_for(".home", token=token, done=action, subscription=id), 303)

    return portal


def _count_restart(tx: Transaction, id: str) -> None:
    """Limit restarts, so that stopping and restarting cannot flood a stranger's address with mail.

    The stops, which send the mail, are not limited, because a stop is never refused.
    """
    try:
        throttle.use_a_try(tx, f"restarts of {id}", RESTARTS_PER_DAY, DAY)
    except throttle.Throttled:
        message = "this subscription has been restarted too often today; please try again tomorrow"
        raise NotAllowed("too_many_tries", message) from None


def _home(context: Context, token: str, problem: forms.Problem | None = None) -> str:
    now = context.clock.now()
    with context.database.read() as tx:
        customer = _holder(context, tx, token)
        own = accounts.of_customer(tx, customer.id, now)[::-1]
        live = [each for each in own if each.subscription.status in states.LIVE]
        can_change_plan = {each.subscription.id for each in live if _choices(tx, each)}
        newest = {each.plan.product_key: each for each in reversed(own)}.values()
        can_buy_again = {each.subscription.id for each in newest if buying.can_repeat(tx, each)}
        theirs = sa.select(subscriptions.c.id).where(subscriptions.c.customer_id == customer.id)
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
        can_change_plan=can_change_plan,
        can_buy_again=can_buy_again,
        notice=_notice(own),
        problem=problem,
    )


def _holder(context: Context, tx: Transaction, token: str) -> Customer:
    given = links.read_pass(context.settings, "portal", token, context.clock.now())
    customer = given.holder(tx.get(Customer, given.id))
    g.portal_token, g.return_url = token, given.return_url  # the ways back, from an error page too
    return customer


def _choices(tx: Transaction, account: Account) -> list[Plan]:
    product = tx.get(Product, account.plan.product_id) if account.plan.product_id else None
    return switching.choices(account, product, shelf.plans_of(tx, product)) if product else []


def _notice(own: list[Account]) -> str | None:
    done, id = request.args.get("done", ""), request.args.get("subscription")
    holds = any(each.subscription.id == id and still_holds(done, each) for each in own)
    return DONE.get(done) if holds else None


def _own_account(context: Context, token: str, id: str) -> Account:
    """Another customer's subscription gets the same answer as one that does not exist."""
    now = context.clock.now()
    with context.database.read() as tx:
        customer, subscription = _holder(context, tx, token), tx.get(Subscription, id)
        if subscription is None or subscription.customer_id != customer.id:
            raise NotFound("subscription")
        return accounts.read(tx, id, now)


def _leave_for_gateway(context: Context, token: str, account: Account, action: str) -> Response:
    if action == "revoke":
        options = forms.read(inputs.UnsubscribeOptions, {"authorization_id": str})
        leaving.count_link(context, account)
        url = subscribing.unsubscribe_link(context, account, options).url
    elif action == "again":
        leaving.count_link(context, account)
        url = buying.repeat(context, account).link_url or ""
    elif action == "plan":
        plan = _chosen_plan(context, account)
        url = leaving.url_to_approve(context, account, plan, switching.way(account, plan))
    else:
        offers.require_no_offer(account)
        url = leaving.url_to_approve(context, account, account.plan, Change.KEEP)
    response = make_response(redirect(url, 303))
    forms.set_cookie(response, context.settings, COOKIE, token, "/", DAY)
    return response


def _chosen_plan(context: Context, account: Account) -> Plan:
    with context.database.read() as tx:
        choices = {plan.id: plan for plan in _choices(tx, account)}
    if (plan := choices.get(request.form.get("plan_id", ""))) is None:
        raise NotAllowed("invalid_state", "this subscription cannot be changed to that plan here")
    return plan
