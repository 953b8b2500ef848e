"""Trying out how the subscription list is paged.

A gateway ignores a parameter that it does not know, so only asking for less can tell.
"""

import copy
from functools import partial
from itertools import islice
from typing import Any, Literal, NamedTuple

from merchant.gateway import names
from merchant.gateway.client import GatewayClient
from merchant.gateway.errors import GatewayError, GatewayUnavailable
from merchant.gateway.paging import pages
from merchant.gateway.profile import Profile

ROUTE = "subscriptions"
_SIZES = ("size", "pageSize", "limit", "page_size", "perPage", "per_page")
_POSITIONS: list[dict[str, Any]] = [
    *({"page": name, "style": "offset"} for name in ("offset", "skip", "start")),
    *(
        {"page": name, "style": "page", "first_page": first}
        for name in ("page", "pageNum", "pageNo", "pageIndex", "current", "page_no")
        for first in (1, 0)
    ),
]


class Verdict(NamedTuple):
    status: Literal["ok", "warning", "failed", "not checked"]
    detail: str
    corrections: dict[str, object] | None = None  # by profile key


def check(client: GatewayClient) -> Verdict:
    profile = client.profile
    paging = {name: profile.name_in(ROUTE, f"paging.{name}") for name in profile.tables["paging"]}
    # Of lists that are asked for by chain or plan, the first that has enough rows.
    query: dict[str, Any] = {}
    first_page: list[Any] = []
    for query in client.queries(ROUTE):
        if len(first_page := next(pages(client, ROUTE, query), [])) >= 2:
            break
    if not paging["page"]:
        detail = f"paging.page is empty; compare the {len(first_page)} rows with the console"
        return Verdict("not checked", detail)
    if len(first_page) < 2:
        return Verdict("not checked", "that takes two subscriptions at the gateway")
    probe, expected = partial(_probe, client, query), _identities(profile, first_page)
    sizes = dict.fromkeys([paging["size"], *_SIZES])
    size = next((n for n in sizes if [len(p) for p in probe(1, size=n, page_size=1)] == [1]), None)

    def turns(position: dict[str, Any]) -> bool:
        # Pages of one row cannot tell an offset from a page number; pages of two can.
        for page_size in (1, 2):
            read = probe(2, **position, size=size or paging["size"], page_size=page_size)
            rows = [row for page in read for row in page]
            in_order = rows[: len(expected)] == expected[: len(rows)]
            if not in_order or len(rows) < 2 or len(set(rows)) < len(rows):
                return False
        return True

    own = {key: paging[key] for key in ("page", "style", "first_page")}
    uncounted = {**own, "count": ""}
    position = next((each for each in [own, uncounted, *_POSITIONS] if turns(each)), None)
    if position is None:
        return Verdict("failed", f"another {paging['page']} does not bring the next rows")
    found = {**position, "size": size or paging["size"]}
    wrong = {profile.key_in(ROUTE, f"paging.{k}"): v for k, v in found.items() if v != paging[k]}
    if position is uncounted:
        detail = f"{paging['count']} is not the total, so reading would stop after one page"
        return Verdict("failed", detail, wrong)
    if wrong:
        detail = (
            f"the gateway pages by {found['page']} and {found['size']} ({found['style']} style),"
            f" and not as {', '.join(wrong)} say"
        )
        return Verdict("failed", detail, wrong)
    if size is None:
        detail = f"{paging['size']} has no effect, so the gateway chooses the size of a page"
        return Verdict("warning", detail)
    return Verdict("ok", f"{paging['page']} and {size} work")


def _probe(
    client: GatewayClient, query: dict[str, Any], count: int, /, **paging: Any
) -> list[list[str]]:
    trial = copy.copy(client)  # on the same connections
    trial.profile = client.profile.copy()
    for name, value in paging.items():
        trial.profile.set(trial.profile.key_in(ROUTE, f"paging.{name}"), value)
    try:
        read = islice(pages(trial, ROUTE, query), count)
        return [_identities(trial.profile, page) for page in read]
    except GatewayUnavailable:
        raise
    except GatewayError:
        return []


def _identities(profile: Profile, rows: list[Any]) -> list[str]:
    """By ID where there is one, since a row may change between two reads."""

    def identity(row: Any) -> object:
        try:
            return names.find(profile.name_in(ROUTE, "row.subscription_id"), row) or row
        except (AttributeError, TypeError, ValueError):
            return row

    return [str(identity(row)) for row in rows]
