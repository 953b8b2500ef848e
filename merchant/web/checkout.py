"""The public page that sells a product, and the lasting link for one customer."""

from typing import Annotated

from flask import Blueprint, abort, g, make_response, redirect, render_template, request
from flask.typing import ResponseReturnValue
from pydantic import AfterValidator

from merchant import addresses, inputs, links
from merchant.api import parsing
from merchant.checkout import buying, lasting, shelf
from merchant.context import Context
from merchant.rules.errors import InvalidValue
from merchant.rules.records import Plan, Product
from merchant.storage import mail
from merchant.web import forms, leaving, returns, visitors

TRIES_PER_VISITOR = 20


class Visit(inputs.Input):
    reference: inputs.Name | None = None


class Order(inputs.Input):
    plan_id: inputs.Name
    email: Annotated[str, AfterValidator(addresses.clean)]


def blueprint(context: Context) -> Blueprint:
    checkout = Blueprint("checkout", __name__)

    @checkout.route("/buy/<product_id>", methods=["GET", "POST"])
    def buy(product_id: str) -> ResponseReturnValue:
        with context.database.read() as tx:
            product = shelf.for_sale(tx, product_id) or abort(404, "This is not for sale.")
            plans = shelf.plans_of(tx, product)
        reference = (request.form.get("reference") or request.args.get("reference", "")).strip()
        g.product_id, g.reference = product.id, None  # the way back, from an error page too
        g.reference = parsing.parse(Visit, {"reference": reference or None}).reference
        if request.method != "POST":
            return _form(product, plans)
        try:
            return _order(context, product, plans)
        except forms.REFUSALS as error:
            problem = forms.problem_of(error, for_customer=True)
            return _form(product, plans, problem), problem.status

    @checkout.get(f"/{links.LASTING_PAGE}/<token>")
    def pay(token: str) -> ResponseReturnValue:
        account, offer = lasting.read(context, token)
        plan = account.plans[offer.plan_id]
        return redirect(leaving.url_to_approve(context, account, plan, offer.change), 303)

    return checkout


def _form(product: Product, plans: list[Plan], problem: forms.Problem | None = None) -> str:
    groups = shelf.across_networks(plans)
    wanted = request.values.get("plan_id")
    chosen = next((plan for plan in plans if plan.id == wanted or len(plans) == 1), None)
    return render_template(
        "portal/buy.html",
        product=product,
        plans=plans,
        groups=groups,
        chosen=chosen,
        problem=problem,
    )


def _order(context: Context, product: Product, plans: list[Plan]) -> ResponseReturnValue:
    order = forms.read(Order, {"plan_id": str, "email": str})
    plan = next((each for each in plans if each.id == order.plan_id), None)
    if plan is None:
        raise InvalidValue("plan_id", "is not on offer; please choose another")
    limit = context.settings.merchant_checkout_limit
    visitors.admit(context, "checkout", each=TRIES_PER_VISITOR, together=limit)
    try:
        link = buying.start(context, plan, order.email, g.reference)
    except buying.AddressInUse as in_use:
        with context.database.write() as tx:
            for customer in in_use.customers:
                mail.queue_portal_link(tx, customer, context.clock.now())
        return render_template("portal/address_in_use.html", product=product, email=order.email)
    response = make_response(redirect(link.link_url or "", 303))
    returns.remember_buyer(response, context.settings, link)
    return response
