"""The list of payments, its filters and its export."""

from dataclasses import dataclass
from typing import Annotated, Literal

from flask import Blueprint, Response, render_template
from pydantic import Field

from merchant import inputs
from merchant.accounting import exports
from merchant.accounting import search as payment_search
from merchant.api import parsing
from merchant.context import Context
from merchant.rules.calendar import DAY, iso
from merchant.rules.errors import InvalidValue
from merchant.rules.records import Customer, Intent, Payment, Plan, Subscription
from merchant.storage import tables
from merchant.storage.transaction import Transaction
from merchant.web import forms
from merchant.web.admin import paging, search

PAGE_SIZE = 25
LATEST = 12
_MEDIA_TYPES = {"csv": "text/csv", "jsonl": "application/jsonl"}


class Filters(inputs.Input):
    """As the form has them. They become the API's, so the page, the export and the API agree."""

    since: inputs.Time | None = None
    through: inputs.Time | None = None  # the last day, which counts in full
    customer: Annotated[str, Field(max_length=254)] | None = None
    plan_id: inputs.Name | None = None
    chain_id: inputs.Name | None = None
    subscription_id: inputs.Name | None = None


@dataclass(frozen=True)
class Line:
    payment: Payment
    plan: Plan
    customer: Customer
    intent: Intent | None  # it holds the period paid for


@dataclass(frozen=True)
class Latest:
    lines: list[Line]
    has_more: bool


def add_routes(admin: Blueprint, context: Context) -> None:
    @admin.get("/payments")
    def payments() -> tuple[str, int]:
        problem, page, candidates = None, paging.Page[Payment]([], None, None), []
        with context.database.read() as tx:
            try:
                page = _page(tx, _chosen(tx))
            except forms.REFUSALS as error:
                problem = forms.problem_of(error)
                if isinstance(error, search.SeveralCustomers):
                    candidates = tx.find_in(Customer, "id", error.ids)
            lines = lines_of(tx, page.rows)
            plans = tx.find(Plan, order_by=[tables.plans.c.archived, tables.plans.c.name])
        html = render_template(
            "admin/payments.html",
            page=page,
            lines=lines,
            candidates=candidates,
            plans=plans,
            networks={str(int(plan.chain_id)): plan.chain_family for plan in plans},
            values=paging.given(Filters),
            problem=problem,
        )
        return html, problem.status if problem else 200

    @admin.get("/payments.<any(csv, jsonl):format>")
    def export_payments(format: Literal["csv", "jsonl"]) -> Response:
        with context.database.read() as tx:
            chosen = _chosen(tx)
        return Response(
            exports.lines(context, "payments", format, chosen),
            mimetype=_MEDIA_TYPES[format],
            headers={"Content-Disposition": f"attachment; filename=payments.{format}"},
        )


def latest(tx: Transaction, limit: int = LATEST, **filters: str) -> Latest:
    found, has_more = payment_search.page(tx, parsing.parse(inputs.PaymentFilters, filters), limit)
    return Latest(lines_of(tx, found), has_more)


def lines_of(tx: Transaction, payments: list[Payment]) -> list[Line]:
    paid = tx.find_in(Subscription, "id", {each.subscription_id for each in payments})
    customers = {c.id: c for c in tx.find_in(Customer, "id", {each.customer_id for each in paid})}
    payers = {each.id: customers[each.customer_id] for each in paid}
    plans = {plan.id: plan for plan in tx.find_in(Plan, "id", {each.plan_id for each in payments})}
    wanted = {each.intent_id for each in payments}
    intents = {intent.id: intent for intent in tx.find_in(Intent, "id", wanted)}
    return [
        Line(
            each,
            plans[each.plan_id],
            payers[each.subscription_id],
            intents.get(each.intent_id or ""),
        )
        for each in payments
    ]


def _page(tx: Transaction, chosen: inputs.PaymentFilters) -> paging.Page[Payment]:
    at = paging.query(paging.Position)
    return paging.linked(*payment_search.page(tx, chosen, PAGE_SIZE, **dict(at)))


def _chosen(tx: Transaction) -> inputs.PaymentFilters:
    typed, values = paging.query(Filters), paging.given(Filters)
    if typed.through:
        if typed.through < (typed.since or 0):
            raise InvalidValue("through", "must not be before the first day")
        del values["through"]
        values["until"] = iso(typed.through - typed.through % DAY + DAY)
    if typed.customer:
        values["customer_id"] = search.one_customer(tx, values.pop("customer"), "customer")
    return parsing.parse(inputs.PaymentFilters, values)
