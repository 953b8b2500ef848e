"""The log of who changed what."""

from datetime import UTC, date, datetime, time
from typing import NamedTuple

from flask import Blueprint, render_template, request, url_for
from pydantic import ConfigDict

from merchant import inputs, webhooks
from merchant.context import Context
from merchant.rules.calendar import DAY
from merchant.rules.errors import InvalidValue
from merchant.rules.records import Customer, Plan, Product
from merchant.staff import log as searching
from merchant.storage.records import Endpoint, LogEntry
from merchant.storage.transaction import Transaction
from merchant.web import forms
from merchant.web.admin import choices, paging, search

MOST_CUSTOMERS = 100


class Named(NamedTuple):
    name: str
    url: str


class Filters(inputs.Input):
    model_config = ConfigDict(strict=False)

    q: inputs.Text | None = None
    actor: inputs.Name | None = None
    action: inputs.Name | None = None
    since: inputs.Name | None = None
    through: inputs.Name | None = None


def add_routes(admin: Blueprint, context: Context) -> None:
    @admin.get("/log")
    def log() -> tuple[str, int]:
        problem, matched, page = None, [], paging.Page[LogEntry]([], None, None)
        with context.database.read() as tx:
            known = searching.choices(tx)
            try:
                filters, at = paging.query(Filters), paging.query(paging.Position)
                matched = sorted(search.customers_matching(tx, filters.q)) if filters.q else []
                wanted = _search(filters, matched[-MOST_CUSTOMERS:])
                page = paging.linked(
                    *searching.page(tx, wanted, known, paging.PAGE_SIZE, **dict(at))
                )
            except forms.REFUSALS as error:
                problem = forms.problem_of(error)
            objects = _objects(tx, page.rows)
            customers = tx.find_in(
                Customer, "id", {each.customer_id for each in page.rows} - {None}
            )
        actors = choices.of_actors(known.actors)
        if (chosen := request.args.get("actor")) and chosen not in known.actors:
            actors.append((chosen, "Someone who has changed nothing"))
        html = render_template(
            "admin/log.html",
            page=page,
            known=known,
            customers={each.id: each for each in customers},
            actors=actors,
            objects=objects,
            only_newest=MOST_CUSTOMERS if len(matched) > MOST_CUSTOMERS else None,
            values=request.args,
            problem=problem,
        )
        return html, problem.status if problem else 200


def _search(filters: Filters, customer_ids: list[str]) -> searching.Search:
    first, last = _start_of(filters.since, "since"), _start_of(filters.through, "through")
    if first and last and last < first:
        raise InvalidValue("through", "must not be before the first day")
    return searching.Search(
        text=filters.q,
        customer_ids=customer_ids,
        actor=filters.actor,
        action=filters.action,
        since=first,
        until=last and last + DAY,
    )


def _start_of(day: str | None, param: str) -> int | None:
    if day is None:
        return None
    try:
        return max(int(datetime.combine(date.fromisoformat(day), time(), UTC).timestamp()), 1)
    except ValueError:
        raise InvalidValue(param, "must be a date such as 2027-01-31") from None


def _objects(tx: Transaction, entries: list[LogEntry]) -> dict[str, Named]:
    """By the entry's ID: the plan, product or endpoint that it is about, if that still exists."""
    ids = {each.object_id for each in entries if not each.customer_id} - {None}
    # By the noun of the entry's action, which is also the name of the object's page.
    names = {
        "plan": {each.id: each.name for each in tx.find_in(Plan, "id", ids)},
        "product": {each.id: each.name for each in tx.find_in(Product, "id", ids)},
        "webhook_endpoint": {
            each.id: webhooks.origin(each.url) for each in tx.find_in(Endpoint, "id", ids)
        },
    }
    found = {}
    for entry in entries:
        noun = entry.action.partition(".")[0]
        noun = "plan" if noun == "price" else noun  # of the remedy that accepts one
        if name := names.get(noun, {}).get(entry.object_id or ""):
            found[entry.id] = Named(name, url_for(f".{noun}", id=entry.object_id))
    return found
