"""Reading a list page by page, for as long as it keeps bringing new rows and no longer."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

from merchant.gateway import wire
from merchant.gateway.errors import GatewayUnavailable
from merchant.gateway.fields import Fields
from merchant.gateway.profile import Profile
from merchant.gateway.transport import Transport

# The time spent waiting for the pages of one list, not counting our own work between them.
LONGEST_LIST_SECONDS = 600


def pages(transport: Transport, route: str, only: Mapping[str, Any]) -> Iterator[list[Any]]:
    """Every page, as received. The gateway may send fewer rows than we ask for."""
    profile, paging = transport.profile, transport.profile.tables["paging"]
    page_name, size_name = (profile.name_in(route, f"paging.{key}") for key in ("page", "size"))
    rows_seen, waited, pages_seen = 0, 0.0, set[int]()
    while True:
        number = paging["first_page"] + len(pages_seen)
        position = rows_seen if paging["style"] == "offset" else number
        query = {page_name: position, size_name: paging["page_size"], **only}
        started = time.monotonic()
        data = transport.read(route, {name: value for name, value in query.items() if name})
        waited += time.monotonic() - started
        page = Fields(profile, data if isinstance(data, dict) else {}, "paging", route)
        rows, count = _rows_and_count(profile, route, data, first=not rows_seen)
        if not rows:
            return
        if (fingerprint := hash(repr(rows))) in pages_seen:
            raise page.wrong("paging.page", "the gateway sent the same page twice")
        if not page_name and (count or 0) > len(rows):
            problem = f"only {len(rows)} of {count} rows came, so the list is paged"
            raise page.wrong("paging.page", problem)
        yield rows
        pages_seen.add(fingerprint)
        rows_seen += len(rows)
        if not page_name or (count is not None and rows_seen >= count):
            return
        if len(pages_seen) >= paging["max_pages"]:
            raise page.wrong("paging.max_pages", f"the list goes on after {len(pages_seen)} pages")
        if waited > LONGEST_LIST_SECONDS:
            name = profile[f"routes.{route}"]
            raise GatewayUnavailable(f"{name}: the list took over {LONGEST_LIST_SECONDS} s")


def _rows_and_count(
    profile: Profile, route: str, data: object, *, first: bool
) -> tuple[list[Any], int | None]:
    if data is None or isinstance(data, list):
        return data or [], None
    page = Fields(profile, data, "paging", route)
    if rows := page.contents("paging.rows", _as_list):
        return rows, page.if_named("paging.count", wire.integer)
    if first and (count := page.optional("paging.count", wire.integer)):
        # Page 1 of a short list is empty if the gateway counts its pages from 0.
        skipped = profile["paging.style"] == "page" and profile["paging.first_page"] > 0
        key = "paging.first_page" if skipped and page.is_sent("paging.rows") else "paging.rows"
        problem = f"{page.name('paging.count')} is {count}, but the first page has no rows"
        raise page.wrong(key, problem)
    return [], None


def _as_list(value: object) -> list[Any]:
    if not isinstance(value, list):
        raise ValueError("a list")
    return value
