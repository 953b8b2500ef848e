"""The merchant API under /api/mer. The codes of its errors are the sandbox's own invention."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from flask import Blueprint, request

from sandbox.errors import SandboxError
from sandbox.gateway.core import Gateway
from sandbox.gateway.dialects import Dialect, Json
from sandbox.gateway.records import Link, Subscription

T = TypeVar("T")

# The chargeable list shows a row this long before its flag allows a charge.
NOTICE_SECONDS = 3 * 86400
MAX_TEXT = 2000


def blueprint(gateway: Gateway) -> Blueprint:
    api = Blueprint("api", __name__, url_prefix="/api/mer")
    dialect = gateway.dialect

    @api.before_request
    def authenticate() -> tuple[Json, int] | None:
        target = request.environ["REQUEST_URI"]  # as it was sent, with its escapes
        signed = (request.headers, request.method, target, request.get_data())
        if objection := gateway.credentials.objection(*signed):
            return {"code": 401, "msg": objection, "data": None}, 401
        with gateway.lock:
            gateway.requests[request.path] += 1
        return None

    @api.errorhandler(SandboxError)
    def refuse(error: SandboxError) -> Json:
        return {"code": 400, "msg": str(error), "data": None}

    def link_json(link: Link) -> Json:
        return {"paymentUrl": link.path} | dialect.expiry(link.expires_at, gateway.clock.now())

    @api.post("/subscribe/payment/create")
    def subscribe() -> Json:
        body = _Fields(dialect, request.get_json(silent=True))
        plan = body.one_of("planId", gateway.plans)
        if body.number("chainId") != plan.network.chain_id:
            raise SandboxError("the plan is on another chain")
        for name in dialect.required:
            body.text(name)
        if dialect.numbers_users and not isinstance(request.json.get("userId", 0), int):
            raise SandboxError("userId must be an integer")
        link = gateway.subscribe_link(
            plan,
            body.text("userId"),
            body.url("notifyUrl"),
            body.optional("outTradeNo", body.text),
            body.optional("redirectionUrl", body.url),
        )
        return _success(
            {"subscriptionId": dialect.write_id(link.subscription.id)} | link_json(link)
        )

    @api.post("/subscribe/cancel/create")
    def unsubscribe() -> Json:
        body = _Fields(dialect, request.get_json(silent=True))
        link = gateway.unsubscribe_link(
            body.one_of("subscriptionId", gateway.subscriptions),
            body.url("notifyUrl"),
            body.optional("redirectionUrl", body.url),
        )
        return _success(link_json(link))

    @api.get("/subscribe/list")
    def subscriptions() -> Json:
        query = _Fields(dialect, request.args)
        wanted = query.optional("subscriptionId", query.number) if dialect.filters_by_id else None
        with gateway.lock:
            known = gateway.subscriptions
            if wanted is None:
                return _page(query, list(known.values()), dialect.row)
            return _page(query, [known[wanted]] if wanted in known else [], dialect.row)

    @api.get("/subscribe/chargeable/list")
    def chargeable() -> Json:
        with gateway.lock:
            return _page(
                _Fields(dialect, request.args),
                [
                    each
                    for each in gateway.subscriptions.values()
                    if each.due_within(NOTICE_SECONDS)
                ],
                lambda each: dialect.row(each, isChargeableCurrentCycle=int(not each.chargeable)),
            )

    @api.get("/conf/list/chain")
    def chains() -> Json:
        networks = gateway.networks.values()
        return _success([{"chainId": each.chain_id, "chainName": each.name} for each in networks])

    @api.get("/conf/list/currency")
    def currencies() -> Json:
        network = _Fields(dialect, request.args).one_of("chainId", gateway.networks)
        currency = {
            "currencyId": network.chain_id,
            "chainId": network.chain_id,
            "name": "Sandbox dollar",
            "symbol": "USDT",
            "address": network.billing.chain.format(network.billing.token),
            "decimals": network.billing.decimals,
        }
        return _success([currency])

    return api


class _Fields:
    """A request's parameters, asked for by their names in the default dialect."""

    def __init__(self, dialect: Dialect, values: object) -> None:
        if not isinstance(values, Mapping):
            raise SandboxError("the body must be a JSON object, sent as application/json")
        self.dialect = dialect
        self._values: Mapping[str, Any] = values

    def optional(self, name: str, read: Callable[[str], T]) -> T | None:
        return None if self._values.get(self.dialect.name(name)) in (None, "") else read(name)

    def text(self, name: str) -> str:
        value = self._values.get(self.dialect.name(name))
        if type(value) not in (str, int) or not 0 < len(str(value)) <= MAX_TEXT:
            raise SandboxError(f"{self.dialect.name(name)} is missing or malformed")
        return str(value).encode(errors="replace").decode()

    def number(self, name: str) -> int:
        return int(self._matching(name, r"[0-9]{1,78}", "a whole number"))

    def url(self, name: str) -> str:
        return self._matching(name, r"https?://\S+", "an http or https URL")

    def one_of(self, name: str, known: Mapping[int, T]) -> T:
        if (number := self.number(name)) not in known:
            raise SandboxError(f"{name} {number} does not exist")
        return known[number]

    def _matching(self, name: str, pattern: str, what: str) -> str:
        if not re.fullmatch(pattern, text := self.text(name)):
            raise SandboxError(f"{self.dialect.name(name)} must be {what}")
        return text


def _page(
    query: _Fields, rows: Sequence[Subscription], write: Callable[[Subscription], Json]
) -> Json:
    dialect = query.dialect
    size = min(query.optional("size", query.number) or 10, dialect.max_page)
    position = query.optional("page", query.number)
    if dialect.pages_by_offset:
        start = position = position or 0
    elif position == 0:
        raise SandboxError("page counts from 1")
    else:
        position = position or 1
        start = (position - 1) * size
    page = [write(row) for row in rows[start : start + size]]
    return _success(
        dialect.rename({"count": len(rows), "page": position, "size": size, "list": page})
    )


def _success(data: object) -> Json:
    return {"code": 200, "msg": "success", "data": data}
