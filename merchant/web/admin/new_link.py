"""The form that starts a subscription and gives its payment link."""

from flask import Blueprint, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from merchant import catalog, inputs, subscribing
from merchant.api import parsing
from merchant.context import Context
from merchant.rules import checkouts
from merchant.rules.errors import InvalidValue, NotFound
from merchant.rules.records import Customer, Plan
from merchant.staff.permissions import Role, needs
from merchant.storage import accounts, addresses, tables
from merchant.storage.transaction import Transaction
from merchant.web import forms, guard
from merchant.web.admin import stale_forms

OPTIONS: dict[str, forms.Reader] = {
    "plan_id": str,
    "billing_cycle_anchor": str,
    "cancel_at": str,
    "auto_pay_limit": str,
    "auto_renew": lambda text: text != "no",
    "return_url": str,
    "if_subscribed": str,
}


def add_routes(admin: Blueprint, context: Context) -> None:
    @admin.route("/new-link", methods=["GET", "POST"])
    @needs(Role.WRITE)
    def new_link() -> ResponseReturnValue:
        problem = None
        if request.method == "POST":
            try:
                return redirect(_create(context), 303)
            except forms.REFUSALS as error:
                problem = forms.problem_of(error)
        with context.database.read() as tx:
            plans = tx.find(Plan, ~tables.plans.c.archived, order_by=[tables.plans.c.name])
        values = request.form if problem else request.args
        page = render_template("admin/new_link.html", plans=plans, values=values, problem=problem)
        return page, problem.status if problem else 200


def _create(context: Context) -> str:
    """Returns the page of the subscription, which is the customer's present one if there is one."""
    # A new customer is stored before the gateway hears of it. Its email finds it on a second try.
    with context.database.write(incidental=True) as tx:
        customer = chosen_customer(tx, context.clock.now())
        values = forms.filled(OPTIONS) | {"customer_id": customer.id}
        values.setdefault("if_subscribed", "reuse")
        new = parsing.parse(inputs.NewSubscription, values)
        subscribing.usable_plan(tx, new.plan_id)
    draft = subscribing.draft_subscription(context, new, lasting=True)
    with context.database.write() as tx:
        if new.if_subscribed == "allow":  # otherwise a repeat leads to the same subscription
            stale_forms.refuse_repeat(tx)
        account = subscribing.store_subscription(tx, draft).account
        if not account.is_approved:  # or the link would be refused when it is opened
            checkouts.require_no_rival(accounts.read(tx, account.subscription.id, account.now))
        guard.log_about(account.subscription.id)
    done = "reused" if account.is_approved else "created"
    return url_for(".subscription", id=account.subscription.id, done=done)


def chosen_customer(tx: Transaction, now: int) -> Customer:
    """The one that the form names by ID or by email. An unknown email makes a new one."""
    columns = tables.customers.c
    if id := request.form.get("customer_id", "").strip():
        known = tx.find(Customer, columns.id == id) or tx.find(Customer, columns.external_id == id)
        if not known:
            raise NotFound("customer", "customer_id")
        return known[0]
    new = forms.read(inputs.NewCustomer, {"email": str, "name": str})
    if new.email is None:
        raise InvalidValue("email", "is required, unless you give a customer ID")
    known = [
        each
        for each in addresses.customers_at(tx, new.email)
        if not checkouts.is_placeholder(each, accounts.of_customer(tx, each.id, now))
    ]
    if len(known) > 1:
        raise InvalidValue("email", "several customers have it, so give the customer ID")
    return known[0] if known else catalog.create_customer(tx, new, now)
