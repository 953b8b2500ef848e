"""Listing, creating and changing plans."""

from contextlib import suppress

from flask import Blueprint, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from merchant import catalog, inputs
from merchant.api import parsing
from merchant.context import Context
from merchant.gateway.errors import GatewayError
from merchant.rules.chains import Chain
from merchant.rules.errors import InvalidValue
from merchant.rules.records import Plan, Product
from merchant.staff.permissions import Role, needs
from merchant.storage import chains, tables
from merchant.web import forms, guard
from merchant.web.admin import choices, figures, stale_forms

TERMS: dict[str, forms.Reader] = {
    "name": str,
    "product_id": str,
    "trial_days": forms.number,
    "retry_days": forms.numbers,
    "grace_days": forms.number,
    "max_wait_days": forms.number,
    "quota": forms.number,
    "over_quota": str,
    "features": forms.lines,
    "activate_on": str,
    "on_unpaid": str,
    "one_trial_per_wallet": forms.yes,
    "customer_can_pause": forms.yes,
    "metadata": forms.mapping,
}
BLANK: dict[str, object] = {
    "product_id": None,
    "quota": None,
    "retry_days": [],
    "features": [],
    "metadata": {},
}
FIXED: dict[str, forms.Reader] = {
    "id": str,
    "gateway_plan_id": forms.number,
    "chain_id": forms.number,
    "chain_family": str,
    "amount": str,
    "currency": str,
    "decimals": forms.number,
    "interval_unit": str,
    "interval_count": forms.number,
}
DONE = {
    "created": "The plan is created.",
    "saved": "The plan is saved.",
    "archive": "The plan is archived. Its subscriptions go on.",
    "restore": "The plan takes new subscriptions again.",
}


def add_routes(admin: Blueprint, context: Context) -> None:
    @admin.get("/plans")
    def plans() -> str:
        columns = tables.plans.c
        with context.database.read() as tx:
            found = tx.find(Plan, order_by=[columns.archived, columns.name])
            renewing = figures.census(tx).renewing
        archived = {plan.id: plan.archived for plan in found}.get(request.args.get("plan", ""))
        notice = forms.notice(DONE, archived=archived)
        return render_template("admin/plans.html", plans=found, renewing=renewing, notice=notice)

    # Not under /plans/, where any word may be a plan's ID.
    @admin.route("/new-plan", methods=["GET", "POST"])
    @needs(Role.WRITE)
    def new_plan() -> ResponseReturnValue:
        if request.method != "POST":
            return _form(context, None)
        try:
            new = parsing.parse(
                inputs.NewPlan, forms.edited(TERMS, BLANK) | _fixed(_chains(context))
            )
            with context.database.write() as tx:
                stale_forms.refuse_repeat(tx)
                made = catalog.create_plan(tx, new, context.clock.now(), context.profile)
                guard.log_about(made.id)
        except forms.REFUSALS as error:
            return _form(context, None, forms.problem_of(error))
        return redirect(url_for(".plans", done="created"), 303)

    @admin.route("/plans/<id>", methods=["GET", "POST"])
    def plan(id: str) -> ResponseReturnValue:
        if request.method != "POST":
            return _form(context, id)
        try:
            update(id, parsing.parse(inputs.PlanUpdate, stale_forms.changed(TERMS, BLANK)))
        except forms.REFUSALS as error:
            return _form(context, id, forms.problem_of(error))
        return redirect(url_for(".plans", done="saved"), 303)

    @admin.post("/plans/<id>/<any(archive, restore):action>")
    def archive_plan(id: str, action: str) -> ResponseReturnValue:
        update(id, inputs.PlanUpdate(archived=action == "archive"))
        return redirect(url_for(".plans", done=action, plan=id), 303)

    def update(id: str, change: inputs.PlanUpdate) -> None:
        with context.database.write() as tx:
            catalog.update_plan(tx, id, change, context.clock.now())


def _chains(context: Context) -> dict[int, Chain]:
    """As the worker last learnt them. Only if it never has is the gateway asked."""
    with context.database.read() as tx:
        known = chains.known(tx)
    if not known and request.method != "POST":
        with suppress(GatewayError):
            known = context.gateway.in_haste().catalogue({})
            with context.database.write() as tx:
                chains.keep(tx, known.values())
    return known


def _fixed(known: dict[int, Chain]) -> dict[str, object]:
    """What was typed, with the family and decimals of the chosen token where they were not."""
    typed = forms.filled(FIXED)
    chain_id, symbol = typed.get("chain_id"), str(typed.get("currency", ""))
    chain = known.get(chain_id) if isinstance(chain_id, int) else None
    if chain is None:
        return typed
    token = chain.currency(symbol)
    if token is None and chain.currencies and "decimals" not in typed:
        symbols = ", ".join(each.symbol for each in chain.currencies)
        raise InvalidValue("currency", f"{chain.name} has only {symbols}")
    listed = {"chain_family": chain.family, "decimals": token and token.decimals}
    return {name: value for name, value in listed.items() if value is not None} | typed


def _form(
    context: Context, id: str | None, problem: forms.Problem | None = None
) -> tuple[str, int]:
    with context.database.read() as tx:
        plan = tx.require(Plan, id) if id else None
        products = tx.find(Product, order_by=[tables.products.c.name])
    known = [] if plan else list(_chains(context).values())
    symbols = sorted({token.symbol for chain in known for token in chain.currencies or ()})
    terms = plan or inputs.PlanTerms()
    values = forms.values_of(terms, TERMS) | {
        "product_id": terms.product_id if plan else request.args.get("product_id"),
        "retry_days": ", ".join(map(str, terms.retry_days)),
        "features": "\n".join(terms.features),
        "currency": "USDT",
        "interval_unit": "month",
        "interval_count": 1,
    }
    page = render_template(
        "admin/plan.html",
        plan=plan,
        chain_choices=[(str(chain.id), chain.name or chain.id) for chain in known if symbols],
        currency_choices=[(symbol, symbol) for symbol in symbols],
        products=choices.of_products(
            each for each in products if not each.archived or each.id == terms.product_id
        ),
        values=request.form if problem else stale_forms.remembered(values),
        problem=problem,
    )
    return page, problem.status if problem else 200
