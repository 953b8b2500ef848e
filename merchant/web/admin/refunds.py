"""A payment's refunds: where to send the money, and the form that records it."""

from collections.abc import Mapping

from flask import Blueprint, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from merchant import inputs
from merchant.accounting import refunds
from merchant.context import Context
from merchant.rules import endings, money
from merchant.rules import refunds as rules
from merchant.rules.errors import NotAllowed, NotFound
from merchant.rules.records import Authorization, Customer, Payment, Plan, Refund, Status
from merchant.storage import accounts, chains, readings
from merchant.storage.transaction import Transaction
from merchant.web import forms

FIELDS: dict[str, forms.Reader] = {
    "amount": str,
    "tx_hash": str,
    "reason": str,
    "end_access": forms.yes,
}
DONE = {"refund": "The refund is recorded.", "void": "The refund is voided."}


def add_routes(admin: Blueprint, context: Context) -> None:
    @admin.route("/payments/<id>/refunds", methods=["GET", "POST"])
    def refund(id: str) -> ResponseReturnValue:
        if request.method != "POST":
            return _page(context, id)
        try:
            with context.database.write() as tx:
                _record(tx, id, context.clock.now())
        except forms.REFUSALS as error:
            return _page(context, id, forms.problem_of(error), request.form)
        return redirect(url_for(".refund", id=id, done="refund"), 303)

    @admin.post("/payments/<id>/refunds/void")
    def void_refund(id: str) -> ResponseReturnValue:
        try:
            with context.database.write() as tx:
                chosen = tx.require(Refund, request.form.get("refund_id", ""))
                if chosen.payment_id != id:
                    raise NotFound("refund")
                refunds.void(tx, chosen.id, context.clock.now())
        except forms.REFUSALS as error:
            return _page(context, id, forms.problem_of(error))
        return redirect(url_for(".refund", id=id, done="void"), 303)


def _record(tx: Transaction, id: str, now: int) -> None:
    made = refunds.record(tx, id, forms.read(inputs.NewRefund, FIELDS), now)
    # A double click, or a colleague on the same page, must not record one transfer twice.
    others = [each for each in tx.find_in(Refund, "payment_id", [id]) if each.id != made.id]
    if request.form.get("seen") != str(len(others)):
        message = "a refund has been recorded since you opened this page, so check the list first"
        raise NotAllowed("page_out_of_date", message)


def _page(
    context: Context,
    id: str,
    problem: forms.Problem | None = None,
    typed: Mapping[str, str] | None = None,
) -> tuple[str, int]:
    with context.database.read() as tx:
        payment = tx.require(Payment, id)
        account = accounts.read(tx, payment.subscription_id, context.clock.now())
        plan, left = tx.require(Plan, payment.plan_id), rules.refundable(payment)
        has_ended = account.subscription.status is Status.EXPIRED or endings.is_over(account)
        shown = {
            "customer": tx.require(Customer, account.subscription.customer_id),
            "wallet": tx.require(Authorization, payment.authorization_id).wallet,
            "token": _token(tx, plan),
            "refunds": sorted(tx.find_in(Refund, "payment_id", [id]), key=lambda each: each.id),
        }
    amount = money.from_units(left, plan.decimals)
    html = render_template(
        "admin/refund.html",
        payment=payment,
        plan=plan,
        left=left,
        amount=amount,
        has_ended=has_ended,
        can_void=rules.can_void,
        values=typed or {"amount": amount},
        problem=problem,
        notice=DONE.get(request.args.get("done", "")) if shown["refunds"] else None,
        **shown,
    )
    return html, problem.status if problem else 200


def _token(tx: Transaction, plan: Plan) -> str | None:
    """Its address as the gateway lists it, or else as charges have borne it out."""
    chain = chains.known(tx).get(int(plan.chain_id))
    listed = chain.currency(plan.currency, plan.decimals) if chain else None
    return (listed and listed.address) or readings.proven_token(readings.trusted_sources(tx), plan)
