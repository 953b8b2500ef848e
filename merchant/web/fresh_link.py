"""The page on which a payer asks for a portal link by e-mail. It never says who is a customer."""

import time
from typing import Annotated

from flask import Blueprint, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue
from pydantic import AfterValidator

from merchant import addresses, inputs, links
from merchant.context import Context
from merchant.rules import checkouts, states
from merchant.rules.mail import MailKind
from merchant.rules.records import Customer
from merchant.storage import accounts, mail
from merchant.storage.addresses import customers_at
from merchant.storage.transaction import Transaction
from merchant.web import forms, visitors
from paycycle import request_threads

TRIES_PER_VISITOR = 10
MOST_MESSAGES = 3  # for one request, when several customers share the address
# Every answer takes this long, which is far more than finding a customer and queueing a message.
ANSWER_SECONDS = 0.25


class Request(inputs.Input):
    email: Annotated[str, AfterValidator(addresses.clean)]


def blueprint(context: Context) -> Blueprint:
    fresh_link = Blueprint("fresh_link", __name__)

    @fresh_link.route("/portal", methods=["GET", "POST"])
    def ask() -> ResponseReturnValue:
        if not context.settings.sends(MailKind.PORTAL_LINK):
            raise links.BadLink
        problem = None
        if request.method == "POST":
            try:
                _send(context, forms.read(Request, {"email": str}).email)
                return redirect(url_for(".ask", sent=1), 303)
            except forms.REFUSALS as error:
                problem = forms.problem_of(error, for_customer=True)
        page = render_template("portal/fresh_link.html", problem=problem)
        return page, problem.status if problem else 200

    return fresh_link


def _send(context: Context, email: str) -> None:
    limit = context.settings.merchant_checkout_limit
    visitors.admit(context, "portal link", each=TRIES_PER_VISITOR, together=limit)
    answer_at, now = time.monotonic() + ANSWER_SECONDS, context.clock.now()
    with context.database.read() as tx:
        recipients = _recipients(tx, email, now)
    with context.database.write() as tx:
        for customer in recipients:
            mail.queue_portal_link(tx, customer, now)
    with request_threads.waiting():
        time.sleep(max(answer_at - time.monotonic(), 0))


def _recipients(tx: Transaction, email: str, now: int) -> list[Customer]:
    """Those who are subscribed come first. An address that was merely typed gets nothing."""
    ranked = []
    for customer in customers_at(tx, email):
        own = accounts.of_customer(tx, customer.id, now)
        if not checkouts.is_placeholder(customer, own):
            is_live = any(each.subscription.status in states.LIVE for each in own)
            ranked.append(((is_live, customer.id), customer))
    ranked.sort(key=lambda pair: pair[0], reverse=True)
    return [customer for _, customer in ranked[:MOST_MESSAGES]]
