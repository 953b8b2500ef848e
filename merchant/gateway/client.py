"""What we ask of the gateway: links, its two lists, and its chains and tokens."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from merchant.gateway import extras, paging, wire
from merchant.gateway.errors import (
    GatewayBlocked,
    GatewayCrashed,
    GatewayError,
    GatewayRefused,
    GatewayUnauthorized,
    WireError,
)
from merchant.gateway.fields import Fields
from merchant.gateway.profile import Profile
from merchant.gateway.transport import Transport
from merchant.rules import money
from merchant.rules.chains import Chain, Currency
from merchant.rules.facts import Chargeable, Link, Report
from merchant.rules.records import GatewayId, Plan

T = TypeVar("T")
Row = TypeVar("Row", Report, Chargeable)

MOST_LISTED = 200  # chains, or the currencies of one chain


@dataclass
class Page(Generic[T]):
    """One page of a list. A row that cannot be read does not stop the others."""

    rows: list[T] = field(default_factory=list)
    errors: list[WireError] = field(default_factory=list)


@dataclass
class GatewayClient(Transport):
    page_url: str
    notify_url: str
    # Our plans, for a gateway whose lists must be asked for by chain or by plan.
    plans: Callable[[], Sequence[Plan]] = tuple

    def __post_init__(self) -> None:
        super().__post_init__()
        self.left_out: set[str] = set()  # those of `request.optional` that the gateway refused
        self._currency_ids: dict[tuple[int, str, int], GatewayId] = {}

    def subscribe_link(
        self, plan: Plan, *, user_id: str, reference: str, return_url: str, now: int
    ) -> tuple[GatewayId, Link]:
        about = {"user_id": self._user(user_id), "reference": reference}
        named = self._named(
            plan_id=plan.gateway_plan_id, chain_id=plan.chain_id, **about, return_url=return_url
        )
        reply = self._create("subscribe", named | self.extra("subscribe", plan, **about))
        id = self._redacted(lambda: wire.read_link_id(reply))
        return id, self._link(reply, now)

    def unsubscribe_link(
        self,
        subscription_id: GatewayId,
        return_url: str,
        *,
        plan: Plan | None = None,
        user_id: str = "",
        reference: str = "",
        now: int | None = None,
    ) -> Link:
        about = {"user_id": self._user(user_id), "reference": reference}
        named = self._named(subscription_id=subscription_id, return_url=return_url)
        more = self.extra("unsubscribe", plan, subscription_id=subscription_id, **about)
        return self._link(self._create("unsubscribe", named | more), now or int(time.time()))

    @property
    def list_filter(self) -> str:
        """The parameter that asks the subscription list for one row. Empty if there is none."""
        own = self.profile.tables["fields.subscriptions"]
        return str(own.get("filter", self.profile["request.subscription_id"]))

    def subscriptions(self, subscription_id: GatewayId | None = None) -> Iterator[Page[Report]]:
        """With an ID there may be other rows too, from a gateway that cannot filter."""
        only = {} if subscription_id is None else {self.list_filter: subscription_id}
        return self._list("subscriptions", only, wire.read_row)

    def chargeable(self) -> Iterator[Page[Chargeable]]:
        return self._list("chargeable", {}, wire.read_chargeable)

    def raw_pages(self, route: str, only: Mapping[str, Any]) -> Iterator[list[Any]]:
        """Every page of a list as received, for each chain or plan if it is asked for so."""
        for query in self.queries(route):
            yield from paging.pages(self, route, {**query, **only})

    def queries(self, route: str) -> list[dict[str, Any]]:
        """What `[extra.*]` adds to a list: once, or once for each chain or plan that it names."""
        return self._queries(route, None)

    def chains(self) -> dict[int, str]:
        def read(item: dict[str, Any]) -> tuple[int, str]:
            return wire.integer(item["chainId"]), wire.text(item["chainName"] or "")[:100]

        return dict(self._items("chains", {}, read))

    def currencies(self, chain_id: GatewayId) -> list[Currency]:
        def read(item: dict[str, Any]) -> Currency:
            symbol, address = wire.text(item["symbol"]), wire.text(item.get("address") or "")
            id = item.get("currencyId")
            id = id if isinstance(id, int | None) else wire.text(id)
            return Currency(symbol[:100], address[:100], wire.integer(item["decimals"]), id)

        return self._items("currencies", {"chainId": chain_id}, read)

    def catalogue(
        self, earlier: Mapping[int, Chain], between_calls: Callable[[], None] = lambda: None
    ) -> dict[int, Chain]:
        """Every chain with its tokens. One whose tokens are refused keeps those of `earlier`."""
        listed = {}
        for id, name in self.chains().items():
            between_calls()
            try:
                listed[id] = Chain(id, name, tuple(self.currencies(id)))
            except (GatewayRefused, WireError):
                listed[id] = Chain(id, name, earlier[id].currencies if id in earlier else None)
        return listed

    def extra(self, request: str, plan: Plan | None, **given: object) -> dict[str, Any]:
        """The fields of `[extra.REQUEST]`, with their variables filled in."""

        def look_up(name: str) -> object:
            if name in given:
                return given[name]
            assert plan, "a profile that names a plan is used with one"
            if name == "currency_id":
                return self._currency_id(plan)
            if name == "amount" and self.profile["format.amounts"] == "tokens":
                return money.from_units(plan.amount, plan.decimals)
            return {
                "plan_id": plan.gateway_plan_id,
                "plan_name": plan.name,
                "chain_id": plan.chain_id,
                "amount": str(plan.amount),
            }[name]

        return dict(extras.fill(self.profile.tables[f"extra.{request}"], look_up))

    def _user(self, user_id: str) -> GatewayId:
        as_number = self.profile["format.user_id"] == "integer" and user_id.isdecimal()
        return int(user_id) if as_number else user_id

    def _currency_id(self, plan: Plan) -> GatewayId:
        key = int(plan.chain_id), plan.currency, plan.decimals
        if key not in self._currency_ids:
            chain = Chain(key[0], "", tuple(self.currencies(plan.chain_id)))
            token = chain.currency(plan.currency, plan.decimals)
            if token is None or token.id is None:
                raise GatewayRefused(
                    f"the profile needs $currency_id, and the gateway lists none for"
                    f" {plan.currency} on chain {plan.chain_id}"
                )
            self._currency_ids[key] = token.id
        return self._currency_ids[key]

    def _queries(self, route: str, refusals: list[GatewayError] | None) -> list[dict[str, Any]]:
        if not extras.variables(self.profile.tables[f"extra.{route}"]):
            return [self.extra(route, None)]
        distinct = {}
        for plan in self.plans():
            try:
                query = self.extra(route, plan)
            except GatewayRefused as error:
                if refusals is None:
                    raise
                refusals += [] if plan.archived else [error]
            else:
                distinct[repr({name: str(value) for name, value in query.items()})] = query
        return list(distinct.values())

    def _list(
        self, route: str, only: Mapping[str, Any], read: Callable[[Profile, object], Row | None]
    ) -> Iterator[Page[Row]]:
        """One plan that the gateway does not know must not keep the others from being read."""
        refusals: list[GatewayError] = []
        queries, seen, answered = self._queries(route, refusals), set[str](), False
        for query in queries:
            try:
                for rows in paging.pages(self, route, {**query, **only}):
                    page = self._page(rows, read)
                    if len(queries) > 1:  # a gateway may ignore what sets them apart
                        page.rows = [row for row in page.rows if row.key not in seen]
                        seen.update(row.key for row in page.rows)
                    yield page
                answered = True
            except GatewayRefused as error:
                refusals.append(error)
        if refusals and not answered:
            raise refusals[0]
        if refusals:
            key = f"[extra.{route}]"
            yield Page(errors=[WireError(str(each), key=key, received={}) for each in refusals])

    def _page(self, rows: list[Any], read: Callable[[Profile, object], T | None]) -> Page[T]:
        page: Page[T] = Page()
        for values in rows:
            try:
                if row := read(self.profile, values):
                    page.rows.append(row)
            except WireError as error:
                page.errors.append(error)
        return page

    def _items(
        self, route: str, query: Mapping[str, Any], read: Callable[[dict[str, Any]], T]
    ) -> list[T]:
        """An item that cannot be read is left out, unless none can."""
        data, items = self.read(route, query), []
        for item in data[:MOST_LISTED] if isinstance(data, list) else []:
            with suppress(AttributeError, KeyError, TypeError, ValueError):
                items.append(read(item))
        if data and not items:
            first = data[0] if isinstance(data, list) else data
            received = first if isinstance(first, dict) else {}
            raise WireError(f"not a list of {route}", key=f"routes.{route}", received=received)
        return items

    def _named(self, **values: object) -> dict[str, object]:
        names, values = self.profile.tables["request"], values | {"notify_url": self.notify_url}
        return {names[key]: value for key, value in values.items() if names[key]}

    def _create(self, route: str, values: dict[str, object]) -> Fields:
        """Ask for a link. If the gateway refuses, try once more with or without optional fields.

        A request that got no answer is never repeated, since it may have made a subscription.
        """
        optional = values.keys() & set(map(str, self.profile["request.optional"]))
        without = {name: value for name, value in values.items() if name not in optional}
        # Whichever form worked last goes first.
        first, second = (without, values) if optional <= self.left_out else (values, without)
        try:
            data = self.call(route, first)
        except (GatewayCrashed, GatewayRefused) as error:
            if not optional or isinstance(error, GatewayUnauthorized | GatewayBlocked):
                raise
            try:
                data = self.call(route, second)
            except (GatewayCrashed, GatewayRefused) as other:
                other.args = (". ".join(dict.fromkeys(map(str, (error, other)))),)
                raise
            self.left_out = self.left_out - optional if second is values else optional
        return Fields(self.profile, data, "link")

    def _link(self, reply: Fields, now: int) -> Link:
        return self._redacted(lambda: wire.read_link(self.profile, reply, self.page_url, now))

    def _redacted(self, read: Callable[[], T]) -> T:
        try:
            return read()
        except WireError as error:
            error.args = (self.redact(str(error)),)
            raise
