"""The list of customers, and one customer with all that is theirs."""

from collections import defaultdict
from typing import Annotated, Any

import sqlalchemy as sa
from flask import Blueprint, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue
from pydantic import Field

from merchant import catalog, inputs, links, views
from merchant.api import parsing
from merchant.context import Context
from merchant.rules import schedule
from merchant.rules.records import Customer, Plan, Status, Subscription
from merchant.staff.permissions import Role, needs
from merchant.storage import mail, tables
from merchant.storage.transaction import Transaction
from merchant.web import forms
from merchant.web.admin import paging, payments, search, stale_forms

SUBSCRIPTIONS_SHOWN = 10
FIELDS: dict[str, forms.Reader] = {
    "name": str,
    "email": str,
    "phone": str,
    "external_id": str,
    "metadata": forms.mapping,
}
BLANK: dict[str, object] = dict.fromkeys(FIELDS) | {"metadata": {}}
DONE = {
    "created": "The customer is created.",
    "saved": "The customer is saved.",
    "archive": "The customer is archived, and cannot subscribe again. Their subscriptions go on.",
    "restore": "The customer can subscribe again.",
}


class Filters(inputs.Input):
    q: Annotated[str, Field(max_length=254)] | None = None


def add_routes(admin: Blueprint, context: Context) -> None:
    @admin.get("/customers")
    def customers() -> str:
        text = paging.query(Filters).q
        with context.database.read() as tx:
            found = search.customers_matching(tx, text) if text else None
            where = [] if found is None else [tables.customers.c.id.in_(found)]
            page = paging.newest_first(tx, Customer, *where)
            statuses = _statuses(tx, page.rows)
        is_partial = len(found or ()) >= search.MOST_MATCHES
        return render_template(
            "admin/customers.html", page=page, text=text, statuses=statuses, is_partial=is_partial
        )

    @admin.route("/new-customer", methods=["GET", "POST"])
    @needs(Role.WRITE)
    def new_customer() -> ResponseReturnValue:
        problem = None
        if request.method == "POST":
            try:
                new = forms.read(inputs.NewCustomer, FIELDS)
                with context.database.write() as tx:
                    stale_forms.refuse_repeat(tx)
                    id = catalog.create_customer(tx, new, context.clock.now()).id
                return redirect(url_for(".customer", id=id, done="created"), 303)
            except forms.REFUSALS as error:
                problem = forms.problem_of(error)
        page = render_template("admin/new_customer.html", values=request.form, problem=problem)
        return page, problem.status if problem else 200

    @admin.route("/customers/<id>", methods=["GET", "POST"])
    def customer(id: str) -> ResponseReturnValue:
        if request.method != "POST":
            return _detail(context, id)
        try:
            update(id, parsing.parse(inputs.CustomerUpdate, stale_forms.changed(FIELDS, BLANK)))
        except forms.REFUSALS as error:
            problem = forms.problem_of(error)
            return _detail(context, id, problem=problem, values=request.form), problem.status
        return redirect(url_for(".customer", id=id, done="saved"), 303)

    @admin.post("/customers/<id>/<any(archive, restore):action>")
    def archive_customer(id: str, action: str) -> ResponseReturnValue:
        update(id, inputs.CustomerUpdate(archived=action == "archive"))
        return redirect(url_for(".customer", id=id, done=action), 303)

    @admin.post("/customers/<id>/portal-link")
    def customer_portal_link(id: str) -> str:
        with context.database.read() as tx:
            holder = tx.require(Customer, id)
        link = links.portal_link(context.settings, holder, context.clock.now())
        return _detail(context, id, portal_link=link)

    def update(id: str, change: inputs.CustomerUpdate) -> None:
        with context.database.write() as tx:
            catalog.update_customer(tx, id, change)


def _statuses(tx: Transaction, customers: list[Customer]) -> dict[str, dict[Status, int]]:
    """How many subscriptions each has in each state."""
    columns, found = tables.subscriptions.c, defaultdict[str, dict[Status, int]](dict)
    theirs = columns.customer_id.in_([each.id for each in customers])
    for id, status, count in tx.execute(
        sa.select(columns.customer_id, columns.status, sa.func.count())
        .where(theirs)
        .group_by(columns.customer_id, columns.status)
    ):
        found[id][status] = count
    return found


def _detail(context: Context, id: str, **shown: Any) -> str:
    with context.database.read() as tx:
        customer = tx.require(Customer, id)
        theirs, home = tables.subscriptions.c.customer_id == id, url_for(".customer", id=id)
        subscriptions = paging.newest_first(
            tx, Subscription, theirs, size=SUBSCRIPTIONS_SHOWN, home=home
        )
        plans = tx.find_in(Plan, "id", {each.plan_id for each in subscriptions.rows})
        paid = payments.latest(tx, customer_id=id)
        mailed = mail.of_customer(tx, id)
    values = stale_forms.remembered(forms.values_of(customer, FIELDS))
    defaults = {"problem": None, "portal_link": None, "values": values}
    return render_template(
        "admin/customer.html",
        customer=customer,
        payer_info=views.customer(customer).payer_info,
        subscriptions=subscriptions,
        plans={plan.id: plan for plan in plans},
        paid=paid,
        mailed=mailed,
        next_payment_at=schedule.next_payment_at,
        notice=forms.notice(DONE, archived=customer.archived),
        **defaults | shown,
    )
