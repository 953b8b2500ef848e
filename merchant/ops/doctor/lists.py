"""Reading both lists through the profile, and trying out how they are paged."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from merchant.gateway import checks, lookalikes, paging_check, wire
from merchant.gateway.client import GatewayClient
from merchant.gateway.errors import GatewayError, GatewayRefused, WireError
from merchant.gateway.fields import Fields
from merchant.gateway.profile import Profile
from merchant.ops.doctor import refusals
from merchant.ops.doctor.findings import Finding, misfits
from merchant.ops.doctor.guessing import Draft
from merchant.rules.facts import Chargeable, Report
from paycycle.wording import counted

T = TypeVar("T")

PAGES_READ = 20


def check(client: GatewayClient, draft: Draft) -> Iterator[Finding]:
    name, errors = "subscription list", list[WireError]()
    try:
        yield from _complete_request(client, draft, name, "subscriptions")
        draft.read(lambda: _pages(client, "subscriptions", 1), errors)
        paging = _check_paging(client, draft)
    except GatewayError as error:
        paging = Finding("paging", "not checked", "the list could not be read")
        yield Finding(name, "failed", str(error), _remedy("subscriptions"))
        rows: list[Report] = []
    else:
        findings, rows = _read_list(client, draft, name, "subscriptions", wire.read_row, errors)
        yield from findings
    yield paging
    name = "chargeable list"
    yield from _complete_request(client, draft, name, "chargeable")
    findings, due = _read_list(client, draft, name, "chargeable", wire.read_chargeable, [])
    yield from findings
    draft.latest_chargeable = max((each.next_pay_time or 0 for each in due), default=0)
    yield _check_meanings(rows, due)


def _pages(client: GatewayClient, route: str, count: int) -> list[list[Any]]:
    return list(islice(client.raw_pages(route, {}), count))


def _remedy(route: str) -> str:
    return f"Check routes.{route} and [paging]. A field that it asks for goes in [extra.{route}]."


def _complete_request(
    client: GatewayClient, draft: Draft, name: str, route: str
) -> Iterator[Finding]:
    """Add to the draft each field for lack of which the gateway refuses the list."""
    with suppress(GatewayError):  # reading the list reports it
        while True:
            try:
                _pages(client, route, 1)
                return
            except GatewayRefused as error:
                if not refusals.add_what_is_asked_for(draft, route, error):
                    return
                yield Finding(name, "failed", str(error), "See the suggested profile.")


def _read_list(
    client: GatewayClient,
    draft: Draft,
    name: str,
    route: str,
    read: Callable[[Profile, object], T | None],
    errors: list[WireError],
) -> tuple[list[Finding], list[T]]:
    try:
        # If the paging is beyond repair, the first page still shows what a row looks like.
        pages = draft.read(lambda: _pages(client, route, PAGES_READ), errors)
        pages = pages or draft.read(lambda: _pages(client, route, 1), errors) or []
    except GatewayError as error:
        return [Finding(name, "failed", str(error), _remedy(route))], []
    received = [values for page in pages for values in page]
    rows = read_rows(draft, route, read, received, errors)
    if errors:
        findings = list(misfits(name, errors, draft))
    elif not received:
        findings = [Finding(name, "not checked", "it is empty")]
    elif draft.changed:
        findings = [Finding(name, "not checked", "it reads well under the suggested profile")]
    else:
        sample = "the first " if len(pages) == PAGES_READ else ""
        findings = [Finding(name, "ok", f"read {sample}{counted(len(received), 'row')}")]
    return findings, rows


def read_rows(
    draft: Draft,
    route: str,
    read: Callable[[Profile, object], T | None],
    received: list[Any],
    errors: list[WireError],
) -> list[T]:
    """Read them under the draft, correcting it on the way. Each error met is added to `errors`."""
    objects = [Fields(draft.profile, v, "row", route) for v in received if isinstance(v, dict)]
    for fields in objects:
        draft.note(fields)
    rows = [draft.read(partial(read, draft.profile, values), errors) for values in received]
    errors += draft.overlooked(checks.overlooked_in_list(draft.profile, route, received))
    for fields in objects:
        draft.note(fields)
        errors += misread_user(draft, fields)
    return [row for row in rows if row]


def misread_user(draft: Draft, fields: Fields) -> Iterator[WireError]:
    """The field that we read holds the gateway's own number, and another holds our name."""
    if fields.scope == "chargeable" or not fields.name("row.user_id"):
        return
    with suppress(WireError):
        if re.fullmatch(r"[0-9]+", fields.optional("row.user_id", wire.text) or ""):
            for name in lookalikes.find(fields.profile, fields.scope, "row.user_id", fields.values):
                if lookalikes.is_our_user(fields.values.get(name)):
                    problem = f"our user is in {name}, not in {fields.name('row.user_id')}"
                    error = fields.wrong("row.user_id", problem)
                    draft.suggest(error.key, name)
                    yield error


def _check_paging(client: GatewayClient, draft: Draft) -> Finding:
    try:
        status, detail, corrections = paging_check.check(client)
    except WireError:
        return Finding("paging", "not checked", "the list could not be read")
    for key, value in (corrections or {}).items():
        draft.suggest(key, value)
    remedies = {
        "failed": 'Correct [paging] in PAY_PROFILE. If a list comes whole, set paging.page to "".',
        "warning": "Correct paging.size if it has another name.",
    }
    remedy = "See the suggested profile." if corrections else remedies.get(status)
    return Finding("paging", status, detail, remedy)


def _check_meanings(rows: list[Report], due: list[Chargeable]) -> Finding:
    seen = {row.key for row in rows} & {each.key for each in due}
    if not seen:
        return Finding("status values", "not checked", "that takes a row that is chargeable now")
    if problem := checks.wrong_status(rows, due):
        remedy = "Compare it with the vendor's console, and correct [row_status]."
        return Finding("status values", "failed", problem, remedy)
    return Finding("status values", "ok", f"all {len(seen)} chargeable rows read as approved")
