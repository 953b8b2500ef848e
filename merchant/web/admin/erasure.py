"""The page on which an admin erases a customer."""

from flask import Blueprint, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from merchant.context import Context
from merchant.rules import states
from merchant.rules.errors import InvalidValue
from merchant.rules.records import Customer, Subscription
from merchant.staff import erasure
from merchant.staff.permissions import Role, needs
from merchant.storage import addresses
from merchant.web import forms


def add_routes(admin: Blueprint, context: Context) -> None:
    @admin.route("/customers/<id>/erase", methods=["GET", "POST"])
    @needs(Role.ADMIN)
    def erase_customer(id: str) -> ResponseReturnValue:
        problem = None
        if request.method == "POST":
            try:
                _erase(context, id)
                return redirect(url_for(".customer", id=id), 303)
            except forms.REFUSALS as error:
                problem = forms.problem_of(error)
        with context.database.read() as tx:
            customer = tx.require(Customer, id)
            own = tx.find_in(Subscription, "customer_id", [id])
            same_address = addresses.customers_at(tx, customer.email) if customer.email else []
        html = render_template(
            "admin/erase.html",
            customer=customer,
            live=sum(each.status in states.LIVE for each in own),
            others=[each for each in same_address if each.id != id],
            values=request.form,
            problem=problem,
        )
        return html, problem.status if problem else 200


def _erase(context: Context, id: str) -> None:
    options = forms.read(erasure.Erasure, {"immediately": forms.yes, "erase_receipts": forms.yes})
    if request.form.get("checked") != "yes":
        raise InvalidValue(None, "confirm that you know that it cannot be undone")
    with context.database.write() as tx:
        erasure.erase(tx, context.vault, id, options, context.clock.now())
