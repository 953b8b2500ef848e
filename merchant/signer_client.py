"""Handing batches to a signer, Paycycle's or the vendor's, and asking what became of them."""

import json
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple
from urllib.parse import urlencode

from merchant.gateway import wire
from merchant.gateway.names import find
from merchant.gateway.profile import Profile
from merchant.rules.facts import Chargeable, gateway_key
from merchant.rules.outcomes import BatchReport, ItemReport
from merchant.rules.records import Family, GatewayId
from paycycle import outbound, xpay

CONNECT_SECONDS = 5.0
QUICK_SECONDS = 10.0  # for calls that the signer answers without asking a node
MAX_REPLY_BYTES = 4 << 20
MAX_MARK_AGE = 1.0  # shorter than a restart of the signer, after which it refuses the old mark
# What a proxy answers for a service that is not there. Any other status is the signer's own.
_DOWN = (502, 503, 504)
_STATES = ("pending", "confirmed", "reverted", "dropped", "skipped", "voided", "unknown")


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
    extra: Mapping[str, Any] = field(default_factory=dict)  # for the vendor's signer
    journal_id: str | None = None  # of the mark that was read before it


class Mark(NamedTuple):
    """Which journal the signer keeps, and how far it has come."""

    journal_id: str
    sequence: int


@dataclass(frozen=True)
class Reply:
    status: int
    code: object
    message: str
    data: Any
    mark: Mark | None


@dataclass
class Connection:
    url: str
    timeout: float
    secret: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self.session = outbound.Session(timeout=self.timeout, max_bytes=MAX_REPLY_BYTES)

    def call(self, method: str, path: str, values: object = None, *, quick: bool = False) -> Reply:
        body = b"" if values is None else json.dumps(values, separators=(",", ":")).encode()
        headers = {"Content-Type": "application/json"}
        if self.secret:
            headers |= xpay.signed_headers(self.secret, method, path, body)
        timeout = (CONNECT_SECONDS, min(self.timeout, QUICK_SECONDS) if quick else self.timeout)
        try:
            response = self.session.request(
                method, self.url + path, data=body, headers=headers, timeout=timeout
            )
        except outbound.CallFailed as error:
            kind = NotSent if error.never_connected else NoAnswer
            raise kind(f"the signer did not answer: {error}") from None
        document = wire.parse_json(response.content)
        envelope = document if isinstance(document, dict) else {}
        said = ": ".join(
            wire.text(str(envelope[name])) for name in ("msg", "description") if envelope.get(name)
        )
        message = f"the signer answered HTTP {response.status_code}: {said or 'no message'}"
        code, data, mark = envelope.get("code"), envelope.get("data"), envelope.get("journal")
        return Reply(response.status_code, code, message, data, _read_mark(mark))

    def ping(self, method: str, path: str) -> Reply:
        reply = self.call(method, path, quick=True)
        if reply.status in _DOWN:
            raise NotSent(f"the signer is down: what stands before it answered HTTP {reply.status}")
        return reply


class PaycycleSigner:
    """Our signer knows each request by its ID, so no outcome stays unknown for long."""

    def __init__(self, url: str, secret: str, timeout: float) -> None:
        self._connection = Connection(url, timeout, secret)
        self.session = self._connection.session
        self._latest: tuple[float, Mark | None] = (-math.inf, None)

    def close(self) -> None:
        self.session.close()

    def submit(self, request: Request) -> BatchReport:
        body = {
            "requestId": request.id,
            "chainId": request.chain_id,
            "subscriptionIds": [_as_number(item.row) for item in request.items],
            "userHashs": [f"0x{item.row.user_hash}" for item in request.items],
            "payers": [_payer(item) for item in request.items],
            "journal": request.journal_id,
        }
        reply = self._connection.call(
            "POST", f"/PayTool/{request.family.upper()}/signSubscription", body
        )
        if reply.mark:
            self._latest = (time.monotonic(), reply.mark)
        if reply.status == 413 and isinstance(reply.data, dict):
            limit = reply.data.get("batchSize")
            if isinstance(limit, int) and 0 < limit < len(request.items):
                raise BatchTooLarge(limit)
        if reply.code == 0 and 400 <= reply.status < 500 and reply.status != 409:
            raise Refused(reply.message)
        return _batch(reply)

    def look_up(self, request_id: str) -> BatchReport | None:
        """None if the signer has no record of it, as after the loss of its journal."""
        reply = self._connection.call("GET", f"/PayTool/batches/{request_id}", quick=True)
        return None if (reply.status, reply.code) == (404, 0) else _batch(reply)

    def void(
        self, request_id: str, chain_id: GatewayId | None = None, mark: Mark | None = None
    ) -> BatchReport | None:
        """Make sure that an unanswered request is never signed, or learn that it was.

        With the `mark` from before the request, the signer also has to prove that no other journal
        signed it. The state is `unknown` if it cannot. None means that it is still finding out.
        """
        path = f"/PayTool/batches/{request_id}"
        if mark:
            query = {"chainId": chain_id, "journal": mark.journal_id, "sequence": mark.sequence}
            path += f"?{urlencode(query)}"
        reply = self._connection.call("DELETE", path)
        if reply.status == 409:
            return _read_batch(reply.data)
        report = _batch(reply)
        proof = reply.data.get("proof") if mark else "found"
        if proof == "found":
            return report
        if proof == "checking":
            return None
        why = report.error or "the signer's journal is not the one that the request went to"
        return BatchReport("unknown", error=why)

    def withdraw(self, request_id: str) -> None:
        """Have the signer give up an open batch. If it is mined first, its charges are valid."""
        path = f"/PayTool/batches/{request_id}/abandon"
        reply = self._connection.call("POST", path, {"reason": "stop"}, quick=True)
        if reply.status != 409:  # which says that it has become final
            _batch(reply)

    def ping(self) -> None:
        reply = self._connection.ping("GET", "/healthz")
        self._latest = (time.monotonic(), reply.mark)

    def mark(self) -> Mark | None:
        """The signer's journal as of a moment ago. The first release's signer names none."""
        read_at, mark = self._latest
        if time.monotonic() - read_at > MAX_MARK_AGE:
            self.ping()
            _, mark = self._latest
        if mark is None:  # a proxy may answer /healthz by itself
            with suppress(NoAnswer):
                mark = self._connection.call("GET", "/PayTool/status", quick=True).mark
                self._latest = (time.monotonic(), mark)
        return mark

    def status(self) -> list[dict[str, Any]]:
        """Each chain's address, balance, fees and alerts, as the signer reports them."""
        reply = self._connection.call("GET", "/PayTool/status", quick=True)
        chains = reply.data.get("chains") if isinstance(reply.data, dict) else None
        if reply.code != 1 or not isinstance(chains, list):
            raise SignerError(reply.message)
        return chains


class VendorSigner:
    """The vendor's signer has no request IDs, and may report success after an exception."""

    def __init__(self, url: str, profile: Profile, timeout: float) -> None:
        self._connection = Connection(url, timeout)
        self._profile = profile
        self.session = self._connection.session

    def close(self) -> None:
        self.session.close()

    def submit(self, request: Request) -> BatchReport:
        names = self._profile.tables["signer"]
        body = {
            **({names["chain_id"]: request.chain_id} if names["chain_id"] else {}),
            **request.extra,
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
            return BatchReport("pending", [wire.hash32(find(names["tx_hash"], reply.data))])
        except (AttributeError, TypeError, ValueError):
            raise SignerError("the signer reported success but gave no transaction hash") from None

    def ping(self) -> None:
        """It has no health route, so any answer of its own will do."""
        self._connection.ping("HEAD", "/")

    def _holds(self, key: Literal["success", "not_sent"], reply: Reply) -> bool:
        return self._profile.holds(f"signer.{key}", reply.code)


def _as_number(row: Chargeable) -> GatewayId:
    """The contract takes a number, which the gateway may have written in hex."""
    return row.subscription_id if isinstance(row.subscription_id, int) else row.key


def _payer(item: Item) -> dict[str, str | None] | None:
    if item.wallet is None:
        return None
    return {"wallet": item.wallet, "token": item.token, "amount": str(item.amount)}


def _read_mark(value: Any) -> Mark | None:
    match value:
        case {"id": str(id), "sequence": int(sequence)} if id.isalnum() and 0 <= sequence < 1 << 63:
            return Mark(id, sequence)
    return None


def _batch(reply: Reply) -> BatchReport:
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
        if (state := data.get("state", "pending")) not in _STATES:
            raise ValueError(state)
        return BatchReport(
            state,
            # The one that counts comes last.
            list(reversed(dict.fromkeys(reversed(hashes)))),
            items,
            wire.text(data.get("error") or ""),
            # The first release's signer says only whether a broadcast went wrong.
            accepted=bool(data.get("accepted", not data.get("error"))),
            mined=bool(data.get("mined")),
            overdue=bool(data.get("overdue")),
            withdrawn=data.get("withdrawn"),
            fee=int(fee) if (fee := str(data.get("feePaid"))).isdecimal() else None,
        )
    except (AttributeError, KeyError, TypeError, ValueError):
        raise SignerError("the signer's answer is not a batch") from None
