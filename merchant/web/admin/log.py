"""The log of who changed what."""

from datetime import UTC, date, datetime, time

from flask import Blueprint, render_template, request, url_for
from pydantic import ConfigDict

from merchant import inputs
from merchant.context import Context
from merchant.rules.calendar import DAY
from merchant.rules.errors import InvalidValue
from merchant.rules.records import Customer
from merchant.staff import log as searching
from merchant.storage.records import LogEntry
from merchant.web import forms, guard
from merchant.web.admin import paging, search

MOST_CUSTOMERS = 100
# The page of an object that belongs to no customer, by the noun of the entry's action.
_PAGES = {"plan": "plan", "product": "product", "webhook_endpoint": "webhook_endpoint"}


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
            customers = tx.find_in(
                Customer, "id", {each.customer_id for each in page.rows} - {None}
            )
        html = render_template(
            "admin/log.html",
            page=page,
            known=known,
            customers={each.id: each for each in customers},
            object_url=_object_url,
            only_newest=MOST_CUSTOMERS if len(matched) > MOST_CUSTOMERS else None,
            values=request.args,
            problem=problem,
        )
        return html, problem.status if problem else 200


def _search(filters: Filters, customer_ids: list[str]) -> searching.Search:
    last = _start_of(filters.through, "through")
    return searching.Search(
        text=filters.q,
        customer_ids=customer_ids,
        actor=filters.actor,
        action=filters.action,
        since=_start_of(filters.since, "since"),
        until=last and last + DAY,
    )


def _start_of(day: str | None, param: str) -> int | None:
    if day is None:
        return None
    try:
        return max(int(datetime.combine(date.fromisoformat(day), time(), UTC).timestamp()), 1)
    except ValueError:
        raise InvalidValue(param, "must be a date such as 2027-01-31") from None


def _object_url(entry: LogEntry) -> str | None:
    endpoint = _PAGES.get(entry.action.partition(".")[0])
    if entry.object_id and endpoint and guard.may_open(f"pages.admin.{endpoint}"):
        return url_for(f".{endpoint}", id=entry.object_id)
    return None
