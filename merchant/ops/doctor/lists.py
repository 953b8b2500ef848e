"""Reading both lists through the profile, and trying out how they are paged."""

import copy
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from merchant.gateway import wire
from merchant.gateway.client import GatewayClient
from merchant.gateway.errors import GatewayError, GatewayUnavailable, WireError
from merchant.gateway.profile import Profile
from merchant.ops.doctor.findings import Finding, misfits
from merchant.ops.doctor.guessing import Draft
from merchant.rules.facts import Chargeable, Report
from merchant.rules.records import AuthorizationStatus

T = TypeVar("T")

PAGES_READ = 20
_NULLABLE = {
    "subscriptions": ("row.tx_hash", "row.next_pay_time", "row.user_hash", "row.wallet"),
    "chargeable": ("row.next_pay_time",),
}
_SIZES = ("size", "pageSize", "limit", "page_size", "perPage", "per_page")
_POSITIONS: list[dict[str, Any]] = [
    *({"page": name, "style": "offset"} for name in ("offset", "skip", "start")),
    *(
        {"page": name, "style": "page", "first_page": first}
        for name in ("page", "pageNum", "pageNo", "pageIndex", "current", "page_no")
        for first in (1, 0)
    ),
]


def check(client: GatewayClient, draft: Draft) -> Iterator[Finding]:
    name, errors = "subscription list", list[WireError]()
    try:
        first = draft.read(lambda: _pages(client, "subscriptions", 1), errors)
        paging = _check_paging(client, draft, first[0] if first else [])
    except GatewayError as error:
        paging = Finding("paging", "not checked", "the list could not be read")
        yield Finding(name, "failed", str(error), "Check routes.subscriptions and [paging].")
        rows: list[Report] = []
    else:
        findings, rows = _read_list(client, draft, name, "subscriptions", wire.read_row, errors)
        yield from findings
    yield paging
    findings, due = _read_list(
        client, draft, "chargeable list", "chargeable", wire.read_chargeable, []
    )
    yield from findings
    draft.latest_chargeable = max((each.next_pay_time or 0 for each in due), default=0)
    yield _check_meanings(rows, due)


def _pages(client: GatewayClient, route: str, count: int) -> list[list[Any]]:
    return list(islice(client.raw_pages(route, {}), count))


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
        return [Finding(name, "failed", str(error), f"Check routes.{route} and [paging].")], []
    received = [values for page in pages for values in page]
    rows = [draft.read(partial(read, draft.profile, values), errors) for values in received]
    errors += draft.overlooked(_NULLABLE[route], received)
    for values in received:
        if isinstance(values, dict):
            draft.note_time(values.get(draft.profile["row.next_pay_time"]))
    if errors:
        findings = list(misfits(name, errors, draft))
    elif not received:
        findings = [Finding(name, "not checked", "it is empty")]
    elif draft.changed:
        findings = [Finding(name, "not checked", "it reads well under the suggested profile")]
    else:
        sample = "the first " if len(pages) == PAGES_READ else ""
        findings = [Finding(name, "ok", f"read {sample}{len(received)} rows")]
    return findings, [row for row in rows if row]


def _check_paging(client: GatewayClient, draft: Draft, first_page: list[Any]) -> Finding:
    """A gateway ignores a parameter that it does not know, so only asking for less can tell."""
    if not draft.profile["paging.page"]:
        detail = f"paging.page is empty; compare the {len(first_page)} rows with the console"
        return Finding("paging", "not checked", detail)
    if len(first_page) < 2:
        return Finding("paging", "not checked", "that takes two subscriptions at the gateway")
    probe, paging = partial(_probe, client, draft.profile), dict(draft.profile.tables["paging"])
    names = dict.fromkeys([paging["size"], *_SIZES])
    size = next((n for n in names if [len(p) for p in probe(1, size=n, page_size=1)] == [1]), None)
    own = {key: paging[key] for key in ("page", "style", "first_page")}
    expected = _identities(draft.profile, first_page)

    def turns(position: dict[str, Any]) -> bool:
        # Pages of one row cannot tell an offset from a page number; pages of two can.
        for page_size in (1, 2):
            pages = probe(2, **position, size=size or paging["size"], page_size=page_size)
            rows = [row for page in pages for row in page]
            in_order = rows[: len(expected)] == expected[: len(rows)]
            if not in_order or len(rows) < 2 or len(set(rows)) < len(rows):
                return False
        return True

    uncounted = {**own, "count": ""}
    position = next((each for each in [own, uncounted, *_POSITIONS] if turns(each)), None)
    if position is uncounted:
        draft.suggest("paging.count", "")
        detail = f"{paging['count']} is not the total, so reading would stop after one page"
        return Finding("paging", "failed", detail, "See the suggested profile.")
    if position is None:
        detail = f"asking for another {paging['page']} does not bring the next rows"
        remedy = 'Correct [paging] in PAY_PROFILE. If a list comes whole, set paging.page to "".'
        return Finding("paging", "failed", detail, remedy)
    found = {**position, "size": size or paging["size"]}
    wrong = {key: value for key, value in found.items() if value != paging[key]}
    for key, value in wrong.items():
        draft.suggest(f"paging.{key}", value)
    if wrong:
        detail = (
            f"the gateway pages by {found['page']} and {found['size']} ({found['style']} style),"
            f" and not as {', '.join(f'paging.{key}' for key in wrong)} say"
        )
        return Finding("paging", "failed", detail, "See the suggested profile.")
    if size is None:
        detail = f"{paging['size']} has no effect, so the gateway chooses the size of a page"
        return Finding("paging", "warning", detail, "Correct paging.size if it has another name.")
    return Finding("paging", "ok", f"{paging['page']} and {size} work")


def _probe(client: GatewayClient, profile: Profile, pages: int, **paging: Any) -> list[list[str]]:
    trial = Profile(copy.deepcopy(profile.tables))
    trial.tables["paging"].update(paging)
    with closing(replace(client, profile=trial)) as other:
        try:
            return [_identities(trial, page) for page in _pages(other, "subscriptions", pages)]
        except GatewayUnavailable:
            raise
        except GatewayError:
            return []


def _identities(profile: Profile, rows: list[Any]) -> list[str]:
    """By ID where there is one, since a row may change between two reads."""
    name = profile["row.subscription_id"]
    return [str(row.get(name, row) if isinstance(row, dict) else row) for row in rows]


def _check_meanings(rows: list[Report], due: list[Chargeable]) -> Finding:
    """Numbers that are all known may still mean other things, and only a contradiction shows it."""
    statuses = {row.key: row.status for row in rows}
    seen = {each.key: statuses[each.key] for each in due if each.key in statuses}
    if not seen:
        return Finding("status values", "not checked", "that takes a row that is chargeable now")
    for key, status in seen.items():
        if status is not AuthorizationStatus.APPROVED:
            detail = f"subscription {key} is chargeable, yet its status reads as {status}"
            remedy = "Compare it with the vendor's console, and correct [row_status]."
            return Finding("status values", "failed", detail, remedy)
    return Finding("status values", "ok", f"all {len(seen)} chargeable rows read as approved")
