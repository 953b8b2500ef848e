"""Handing batches to a signer, Paycycle's or the vendor's, and asking what became of them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import requests

from merchant import http
from merchant.gateway import wire
from merchant.gateway.profile import Profile
from merchant.rules.facts import Chargeable, gateway_key
from merchant.rules.outcomes import BatchReport, ItemReport
from merchant.rules.records import Family, GatewayId
from paycycle import xpay


class SignerError(Exception):
    """No clear answer. The request may or may not have been signed."""


class NoAnswer(SignerError):
    """The connection timed out or broke."""


class NotSent(NoAnswer):
    """The request never reached the signer."""


class Refused(SignerError):
    """The signer signed nothing and never will."""


class BatchTooLarge(Refused):
    def __init__(self, limit: int) -> None:
        super().__init__(f"the signer takes at most {limit} items at a time")
        self.limit = limit


@dataclass(frozen=True, slots=True)
class Item:
    """A pair, with what our signer needs to explain a failure that gives no reason."""

    row: Chargeable
    wallet: str | None
    token: str | None
    amount: int


@dataclass(frozen=True)
class Request:
    id: str
    chain_id: GatewayId
    family: Family
    items: Sequence[Item]


@dataclass(frozen=True)
class _Reply:
    status: int
    code: object
    message: str
    data: Any


@dataclass
class _Connection:
    url: str
    timeout: float
    secret: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self.session = http.new_session(self.url)

    def call(self, method: str, path: str, values: object = None) -> _Reply:
        body = b"" if values is None else json.dumps(values, separators=(",", ":")).encode()
        headers = {"Content-Type": "application/json"}
        if self.secret:
            headers |= xpay.signed_headers(self.secret, method, path, body)
        try:
            response = self.session.request(
                method,
                self.url + path,
                data=body,
                headers=headers,
                timeout=(http.CONNECT_SECONDS, self.timeout),
                allow_redirects=False,
            )
        except requests.RequestException as error:
            kind = NotSent if http.never_connected(error) else NoAnswer
            raise kind(f"the signer did not answer: {http.describe(error)}") from None
        document = wire.parse_json(response.content)
        envelope = document if isinstance(document, dict) else {}
        said = ": ".join(
            wire.text(str(envelope[name])) for name in ("msg", "description") if envelope.get(name)
        )
        message = f"the signer answered HTTP {response.status_code}: {said or 'no message'}"
        return _Reply(response.status_code, envelope.get("code"), message, envelope.get("data"))


class PaycycleSigner:
    """Our signer knows each request by its ID, so no outcome stays unknown for long."""

    def __init__(self, url: str, secret: str, timeout: float) -> None:
        self._connection = _Connection(url, timeout, secret)
        self.session = self._connection.session

    def close(self) -> None:
        self.session.close()

    def submit(self, request: Request) -> BatchReport:
        body = {
            "requestId": request.id,
            "chainId": request.chain_id,
            "subscriptionIds": [item.row.subscription_id for item in request.items],
            "userHashs": [f"0x{item.row.user_hash}" for item in request.items],
            "payers": [_payer(item) for item in request.items],
        }
        reply = self._connection.call(
            "POST", f"/PayTool/{request.family.upper()}/signSubscription", body
        )
        if reply.status == 413 and isinstance(reply.data, dict):
            limit = reply.data.get("batchSize")
            if isinstance(limit, int) and 0 < limit < len(request.items):
                raise BatchTooLarge(limit)
        if reply.code == 0 and 400 <= reply.status < 500 and reply.status != 409:
            raise Refused(reply.message)
        return _batch(reply)

    def look_up(self, request_id: str) -> BatchReport | None:
        """None if the signer has no record of it, as after the loss of its journal."""
        reply = self._connection.call("GET", f"/PayTool/batches/{request_id}")
        return None if reply.status == 404 else _batch(reply)

    def void(self, request_id: str) -> BatchReport:
        """Make sure that an unanswered request is never signed, or learn that it was."""
        reply = self._connection.call("DELETE", f"/PayTool/batches/{request_id}")
        return _read_batch(reply.data) if reply.status == 409 else _batch(reply)

    def ping(self) -> None:
        self._connection.call("GET", "/healthz")

    def status(self) -> list[dict[str, Any]]:
        """Each chain's address, balance, fees and alerts, as the signer reports them."""
        reply = self._connection.call("GET", "/PayTool/status")
        chains = reply.data.get("chains") if isinstance(reply.data, dict) else None
        if reply.code != 1 or not isinstance(chains, list):
            raise SignerError(reply.message)
        return chains


class VendorSigner:
    """The vendor's signer has no request IDs, and may report success after an exception."""

    def __init__(self, url: str, profile: Profile, timeout: float) -> None:
        self._connection = _Connection(url, timeout)
        self._profile = profile
        self.session = self._connection.session

    def close(self) -> None:
        self.session.close()

    def submit(self, request: Request) -> BatchReport:
        names = self._profile.tables["signer"]
        body = {
            names["chain_id"]: request.chain_id,
            names["subscription_ids"]: [item.row.subscription_id for item in request.items],
            names["user_hashes"]: [item.row.user_hash_as_sent for item in request.items],
        }
        reply = self._connection.call("POST", names[f"{request.family}_route"], body)
        # Only statuses that mean its handler never ran: an error after that may follow a broadcast.
        if reply.status in (401, 403, 404, 405, 413, 415) or self._holds("not_sent", reply):
            raise Refused(reply.message)
        if reply.status >= 300 or not self._holds("success", reply):
            raise SignerError(reply.message)
        try:
            return BatchReport("pending", [wire.hash32(reply.data[names["tx_hash"]])])
        except (KeyError, TypeError, ValueError):
            raise SignerError("the signer reported success but gave no transaction hash") from None

    def ping(self) -> None:
        """It has no health route, so any answer at all will do."""
        self._connection.call("HEAD", "/")

    def _holds(self, key: Literal["success", "not_sent"], reply: _Reply) -> bool:
        return self._profile.holds(f"signer.{key}", reply.code)


def _payer(item: Item) -> dict[str, str | None] | None:
    if item.wallet is None:
        return None
    return {"wallet": item.wallet, "token": item.token, "amount": str(item.amount)}


def _batch(reply: _Reply) -> BatchReport:
    if reply.status >= 300 or reply.code != 1:
        raise SignerError(reply.message)
    return _read_batch(reply.data)


def _read_batch(data: Any) -> BatchReport:
    try:
        mined = [data["txHash"]] if data["txHash"] else []
        hashes = [wire.hash32(each) for each in [*data.get("hashes", []), *mined]]
        skipped = [item | {"result": "skipped"} for item in data.get("skipped", [])]
        items = {
            gateway_key(item["subscriptionId"]): ItemReport(
                item["result"], wire.text(item.get("reason") or "")
            )
            for item in [*data.get("items", []), *skipped]
        }
        return BatchReport(
            data.get("state", "pending"),
            # The one that counts comes last.
            list(reversed(dict.fromkeys(reversed(hashes)))),
            items,
            wire.text(data.get("error") or ""),
        )
    except (AttributeError, KeyError, TypeError, ValueError):
        raise SignerError("the signer's answer is not a batch") from None
