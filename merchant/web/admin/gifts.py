"""The forms that give time away: free days, and a complimentary subscription."""

from flask import Blueprint, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from merchant import inputs
from merchant.accounting import complimentary as complimentaries
from merchant.api import parsing
from merchant.context import Context
from merchant.rules import duplicates, gifts
from merchant.rules.errors import NotAllowed
from merchant.rules.records import Customer, Plan
from merchant.staff.permissions import Role, needs
from merchant.storage import accounts, tables
from merchant.storage.transaction import Transaction
from merchant.web import forms
from merchant.web.admin import stale_forms
from merchant.web.admin.new_link import chosen_customer

OPTIONS: dict[str, forms.Reader] = {"plan_id": str, "cancel_at": str, "if_subscribed": str}


def add_routes(admin: Blueprint, context: Context) -> None:
    @admin.route("/subscriptions/<id>/extend", methods=["GET", "POST"])
    @needs(Role.WRITE)
    def free_days(id: str) -> ResponseReturnValue:
        problem, now = None, context.clock.now()
        if request.method == "POST":
            try:
                with context.database.write() as tx:
                    _extend(tx, id, now)
                return redirect(url_for(".subscription", id=id, done="extend"), 303)
            except forms.REFUSALS as error:
                problem = forms.problem_of(error)
        with context.database.read() as tx:
            account = accounts.read(tx, id, now)
            customer = tx.require(Customer, account.subscription.customer_id)
        obstacle = gifts.obstacle(account)
        page = render_template(
            "admin/free_days.html",
            account=account,
            customer=customer,
            obstacle=obstacle and forms.problem_of(obstacle),
            held_until=gifts.held_until(account),
            most_days=gifts.MOST_DAYS,
            values=request.form,
            problem=problem,
        )
        return page, problem.status if problem else 200

    @admin.route("/complimentary", methods=["GET", "POST"])
    @needs(Role.WRITE)
    def complimentary() -> ResponseReturnValue:
        problem = None
        if request.method == "POST":
            try:
                with context.database.write() as tx:
                    id = _give(tx, context.clock.now())
                return redirect(url_for(".subscription", id=id, done="complimentary"), 303)
            except forms.REFUSALS as error:
                problem = forms.problem_of(error)
        with context.database.read() as tx:
            plans = tx.find(Plan, ~tables.plans.c.archived, order_by=[tables.plans.c.name])
        page = render_template(
            "admin/complimentary.html",
            plans=plans,
            values=request.form if problem else request.args,
            problem=problem,
        )
        return page, problem.status if problem else 200


def _extend(tx: Transaction, id: str, now: int) -> None:
    wish = forms.read(inputs.Extension, {"days": forms.number})
    with accounts.changing_one(tx, id, now) as account:
        # A double click must not give the days twice.
        if request.form.get("seen") != str(gifts.held_until(account)):
            message = "the customer's time has changed since you opened this page; check it first"
            raise NotAllowed("page_out_of_date", message)
        gifts.extend(account, wish.days)


def _give(tx: Transaction, now: int) -> str:
    fixed = {"customer_id": chosen_customer(tx, now).id, "complimentary": True}
    tx.flush()
    values = {"if_subscribed": "reuse"} | forms.filled(OPTIONS) | fixed
    account, is_new = complimentaries.start(tx, parsing.parse(inputs.NewSubscription, values), now)
    if not is_new:
        raise duplicates.refusal(account)
    stale_forms.refuse_repeat(tx)
    return account.subscription.id
