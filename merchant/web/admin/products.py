"""Listing, creating and changing products."""

from collections import Counter

from flask import Blueprint, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from merchant import catalog, inputs
from merchant.api import parsing
from merchant.context import Context
from merchant.rules.records import Plan, Product
from merchant.staff.permissions import Role, needs
from merchant.storage import tables
from merchant.web import forms, guard
from merchant.web.admin import figures, stale_forms

FIELDS: dict[str, forms.Reader] = {
    "name": str,
    "description": forms.paragraphs,
    "for_sale": forms.yes,
    "customer_can_change_plan": forms.yes,
    "metadata": forms.mapping,
}
BLANK: dict[str, object] = {"description": None, "metadata": {}}
DONE = {
    "created": "The product is created.",
    "saved": "The product is saved.",
    "archive": "The product is archived. Its subscriptions go on.",
    "restore": "The product takes new subscriptions again.",
}


def add_routes(admin: Blueprint, context: Context) -> None:
    @admin.get("/products")
    def products() -> str:
        columns = tables.products.c
        with context.database.read() as tx:
            found = tx.find(Product, order_by=[columns.archived, columns.name])
            plans, by_plan = tx.find(Plan), figures.census(tx).renewing
        renewing: Counter[str | None] = Counter()
        for plan in plans:
            renewing[plan.product_id] += by_plan[plan.id] if plan.interval_unit else 0
        offered = Counter(plan.product_id for plan in plans if not plan.archived)
        return render_template(
            "admin/products.html", products=found, offered=offered, renewing=renewing
        )

    @admin.route("/new-product", methods=["GET", "POST"])
    @needs(Role.WRITE)
    def new_product() -> ResponseReturnValue:
        if request.method != "POST":
            return _form(context, None)
        try:
            new = forms.read(inputs.NewProduct, FIELDS)
            with context.database.write() as tx:
                stale_forms.refuse_repeat(tx)
                id = catalog.create_product(tx, new, context.clock.now()).id
                guard.log_about(id)
        except forms.REFUSALS as error:
            return _form(context, None, forms.problem_of(error))
        return redirect(url_for(".product", id=id, done="created"), 303)

    @admin.route("/products/<id>", methods=["GET", "POST"])
    def product(id: str) -> ResponseReturnValue:
        if request.method != "POST":
            return _form(context, id)
        try:
            update(id, parsing.parse(inputs.ProductUpdate, stale_forms.changed(FIELDS, BLANK)))
        except forms.REFUSALS as error:
            return _form(context, id, forms.problem_of(error))
        return redirect(url_for(".product", id=id, done="saved"), 303)

    @admin.post("/products/<id>/<any(archive, restore):action>")
    def archive_product(id: str, action: str) -> ResponseReturnValue:
        update(id, inputs.ProductUpdate(archived=action == "archive"))
        return redirect(url_for(".product", id=id, done=action), 303)

    def update(id: str, change: inputs.ProductUpdate) -> None:
        with context.database.write() as tx:
            catalog.update_product(tx, id, change)


def _form(
    context: Context, id: str | None, problem: forms.Problem | None = None
) -> tuple[str, int]:
    columns = tables.plans.c
    with context.database.read() as tx:
        product = tx.require(Product, id) if id else None
        order = [columns.archived, columns.name]
        plans = tx.find(Plan, columns.product_id == id, order_by=order) if id else []
    stored = stale_forms.remembered(forms.values_of(product, FIELDS))
    page = render_template(
        "admin/product.html",
        product=product,
        plans=plans,
        values=request.form if problem else stored,
        problem=problem,
        notice=product and forms.notice(DONE, archived=product.archived),
    )
    return page, problem.status if problem else 200
