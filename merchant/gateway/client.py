"""Signed calls to the gateway."""

import json
import random
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar
from urllib.parse import quote, urlencode, urlsplit

import requests

from merchant import http
from merchant.gateway import wire
from merchant.gateway.errors import (
    GatewayBlocked,
    GatewayError,
    GatewayRefused,
    GatewayUnauthorized,
    GatewayUnavailable,
    WireError,
)
from merchant.gateway.profile import Profile
from merchant.rules.facts import Chargeable, Link, Report
from merchant.rules.records import GatewayId
from paycycle import xpay

T = TypeVar("T")


@dataclass
class Page(Generic[T]):
    """One page of a list. A row that cannot be read does not stop the others."""

    rows: list[T] = field(default_factory=list)
    errors: list[WireError] = field(default_factory=list)


@dataclass(frozen=True)
class Currency:
    symbol: str
    address: str
    decimals: int


@dataclass
class GatewayClient:
    api_url: str
    page_url: str
    api_key: str
    api_secret: str = field(repr=False)
    notify_url: str
    profile: Profile
    timeout: float = 15.0
    retry_delays: tuple[float, ...] = (0.25, 1.0)

    def __post_init__(self) -> None:
        self.session = http.new_session(self.api_url)

    def close(self) -> None:
        self.session.close()

    def subscribe_link(
        self,
        *,
        plan_id: GatewayId,
        chain_id: GatewayId,
        user_id: str,
        reference: str,
        return_url: str,
    ) -> tuple[GatewayId, Link]:
        reply = self._create(
            "subscribe",
            plan_id=plan_id,
            chain_id=chain_id,
            user_id=user_id,
            reference=reference,
            return_url=return_url,
        )
        return reply.required("link.subscription_id", wire.gateway_id), self._link(reply)

    def unsubscribe_link(self, subscription_id: GatewayId, return_url: str) -> Link:
        return self._link(
            self._create("unsubscribe", subscription_id=subscription_id, return_url=return_url)
        )

    def subscriptions(self, subscription_id: GatewayId | None = None) -> Iterator[Page[Report]]:
        only = {} if subscription_id is None else self._named(subscription_id=subscription_id)
        return (self._read(rows, wire.read_row) for rows in self.raw_pages("subscriptions", only))

    def chargeable(self) -> Iterator[Page[Chargeable]]:
        return (self._read(rows, wire.read_chargeable) for rows in self.raw_pages("chargeable", {}))

    def chains(self) -> dict[int, str]:
        def read(item: dict[str, Any]) -> tuple[int, str]:
            return wire.integer(item["chainId"]), wire.text(item["chainName"])

        return dict(self._catalogue("chains", {}, read))

    def currencies(self, chain_id: GatewayId) -> list[Currency]:
        def read(item: dict[str, Any]) -> Currency:
            symbol, address = wire.text(item["symbol"]), wire.text(item.get("address") or "")
            return Currency(symbol, address, wire.integer(item["decimals"]))

        return self._catalogue("currencies", {"chainId": chain_id}, read)

    def measure_clock(self) -> None:
        """One call, made only so that the session's hooks see the time on a reply."""
        with suppress(GatewayError):
            self._call("chains", {})

    def raw_pages(self, route: str, only: Mapping[str, Any]) -> Iterator[list[Any]]:
        """Every page of a list, as received. The gateway may send fewer rows than we ask for."""
        paging = self.profile.tables["paging"]
        number, seen = paging["first_page"], 0
        previous = None
        while True:
            position = seen if paging["style"] == "offset" else number
            query = {paging["page"]: position, paging["size"]: paging["page_size"], **only}
            data = self._get(route, {name: value for name, value in query.items() if name})
            rows, count = self._rows_and_count(data, first=not seen)
            if not rows:
                return
            received = data if isinstance(data, dict) else {}
            if rows == previous:
                problem = "the gateway sent the same page twice"
                raise WireError(problem, key="paging.page", received=received)
            if not paging["page"] and (count or 0) > len(rows):
                problem = f"only {len(rows)} of {count} rows came, so the list is paged"
                raise WireError(problem, key="paging.page", received=received)
            yield rows
            number, seen, previous = number + 1, seen + len(rows), rows
            if not paging["page"] or (count is not None and seen >= count):
                return

    def _rows_and_count(self, data: object, *, first: bool) -> tuple[list[Any], int | None]:
        if data is None or isinstance(data, list):
            return data or [], None
        paging, page = self.profile.tables["paging"], wire.Fields(self.profile, data, "paging")
        if rows := page.contents("paging.rows", _as_list):
            return rows, page.required("paging.count", wire.integer) if paging["count"] else None
        if first and (count := page.optional("paging.count", wire.integer)):
            # Page 1 of a short list is empty if the gateway counts its pages from 0.
            skipped = paging["style"] == "page" and paging["first_page"] > 0
            key = (
                "paging.first_page" if skipped and paging["rows"] in page.values else "paging.rows"
            )
            problem = f"{paging['count']} is {count}, but the first page has no rows"
            raise WireError(problem, key=key, received=page.values)
        return [], None

    def _catalogue(
        self, route: str, query: Mapping[str, Any], read: Callable[[dict[str, Any]], T]
    ) -> list[T]:
        """An item that cannot be read is left out, unless none can."""
        data, items = self._get(route, query), []
        for item in data if isinstance(data, list) else []:
            with suppress(KeyError, TypeError, ValueError):
                items.append(read(item))
        if data and not items:
            first = data[0] if isinstance(data, list) else data
            received = first if isinstance(first, dict) else {}
            raise WireError(f"not a list of {route}", key=f"routes.{route}", received=received)
        return items

    def _read(self, rows: list[Any], read: Callable[[Profile, object], T | None]) -> Page[T]:
        page: Page[T] = Page()
        for values in rows:
            try:
                if row := read(self.profile, values):
                    page.rows.append(row)
            except WireError as error:
                page.errors.append(error)
        return page

    def _link(self, reply: wire.Fields) -> Link:
        return Link(
            reply.required("link.url", lambda value: on_origin(self.page_url, value)),
            reply.required("link.expires_at", reply.time) or 0,
        )

    def _named(self, **values: object) -> dict[str, object]:
        names = self.profile.tables["request"]
        return {names[key]: value for key, value in values.items() if names[key]}

    def _create(self, route: str, **values: object) -> wire.Fields:
        # Never retried: the first request may have taken effect.
        data = self._call(route, self._named(**values, notify_url=self.notify_url))
        return wire.Fields(self.profile, data, "link")

    def _get(self, route: str, values: Mapping[str, Any]) -> Any:
        for delay in self.retry_delays:
            try:
                return self._call(route, values)
            except GatewayUnavailable:
                time.sleep(delay * random.uniform(0.75, 1.25))
        return self._call(route, values)

    def _call(self, route: str, values: Mapping[str, Any]) -> Any:
        name: str = self.profile[f"routes.{route}"]
        method, path = name.split()
        url, body = self.api_url + path, b""
        if method == "POST":
            body = json.dumps(values, separators=(",", ":")).encode()
        elif values:
            url += "?" + urlencode(values, quote_via=quote)
        headers = {"X-PAY-KEY": self.api_key, "Content-Type": "application/json"}
        request = self.session.prepare_request(requests.Request(method, url, headers, data=body))
        # Signed after preparing, so that it covers the path exactly as it is sent.
        request.headers.update(xpay.signed_headers(self.api_secret, method, request.path_url, body))
        try:
            response = self.session.send(
                request, timeout=(http.CONNECT_SECONDS, self.timeout), allow_redirects=False
            )
        except requests.RequestException as error:
            raise GatewayUnavailable(f"{name}: {http.describe(error)}") from None
        return self._unwrap(name, response)

    def _unwrap(self, name: str, response: requests.Response) -> Any:
        status, document = response.status_code, wire.parse_json(response.content)
        is_json = isinstance(document, dict)
        envelope = wire.Fields(self.profile, document if is_json else {}, "envelope")
        if is_json and status < 300:
            said = envelope.required("envelope.code", wire.text)
            if self.profile.holds("envelope.success", said):
                return envelope.contents("envelope.data", lambda data: data)
        code = envelope.values.get(self.profile["envelope.code"])
        msg, description = (
            envelope.optional(key, lambda value: wire.text(str(value)))
            for key in ("envelope.message", "envelope.description")
        )
        # The description often holds the cause, where the message says only "fail".
        words = ": ".join(dict.fromkeys(filter(None, (msg, description)))) or "no message"
        detail = f"code {code!a:.40}: {words}" if is_json else "a body that is not JSON"
        message = f"{name}: HTTP {status} with {detail}"
        if status in (401, 403, 407) and not is_json:
            raise GatewayBlocked(f"{message}, probably from a proxy or firewall")
        if status in (401, 403) or str(code) in ("401", "403"):
            raise GatewayUnauthorized(message, code=code, msg=msg)
        if status >= 500 or status in (408, 429) or (status < 300 and not is_json):
            raise GatewayUnavailable(message, code=code, msg=msg)
        raise GatewayRefused(message, code=code, msg=msg)


def on_origin(page_url: str, payment_url: object) -> str:
    """The link on our configured page origin. Any scheme or host in `payment_url` is dropped."""
    if not isinstance(payment_url, str):
        raise ValueError("a link")
    parts = urlsplit(payment_url.strip())
    path = "/" + parts.path.lstrip("/\\")
    prefix = urlsplit(page_url).path
    if parts.netloc and path.startswith(prefix + "/"):
        path = path.removeprefix(prefix)
    tail = parts._replace(scheme="", netloc="", path=path).geturl()
    return page_url + quote(tail, safe="/?#&=%+:@,;!$*()~", errors="replace")


def _as_list(value: object) -> list[Any]:
    if not isinstance(value, list):
        raise ValueError("a list")
    return value
