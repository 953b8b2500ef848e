"""One signed call to the gateway, with its retries, and its envelope taken off."""

import copy
import json
import random
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self
from urllib.parse import quote, quote_plus, urlencode

import requests

from merchant.gateway import wire
from merchant.gateway.errors import (
    GatewayBlocked,
    GatewayCrashed,
    GatewayError,
    GatewayRefused,
    GatewayUnauthorized,
    GatewayUnavailable,
)
from merchant.gateway.fields import Fields
from merchant.gateway.profile import Profile
from paycycle import outbound, xpay
from paycycle.logs import Redactor

MAX_REPLY_BYTES = 8 << 20
HASTY_SECONDS = 5.0
# The longest `Retry-After` that is obeyed, in seconds.
LONGEST_PAUSE = 900
# A read sleeps through a pause this short. During a longer one it fails at once.
LONGEST_SLEEP = 3
# A shorter secret could be part of any ID or amount, so it is removed from messages only.
_DISTINCTIVE = 12


@dataclass
class _Pause:
    """Shared by the copies of a client."""

    until: float = 0  # on the monotonic clock

    @property
    def left(self) -> float:
        return self.until - time.monotonic()


@dataclass
class Transport:
    api_url: str
    api_key: str = field(repr=False)
    api_secret: str = field(repr=False)
    profile: Profile
    timeout: float = field(default=15.0, kw_only=True)
    retry_delays: tuple[float, ...] = field(default=(0.25, 1.0), kw_only=True)

    def __post_init__(self) -> None:
        self.session = outbound.Session(max_bytes=MAX_REPLY_BYTES)
        forms = [form for secret in (self.api_key, self.api_secret) for form in _forms(secret)]
        self.redact = Redactor(forms)
        self._distinctive = [form.encode() for form in forms if len(form) >= _DISTINCTIVE]
        self._pause = _Pause()

    def close(self) -> None:
        self.session.close()

    def in_haste(self) -> Self:
        """The same client, on the same connections, with a short timeout and no retries."""
        hasty = copy.copy(self)
        hasty.timeout, hasty.retry_delays = min(self.timeout, HASTY_SECONDS), ()
        return hasty

    def measure_clock(self) -> None:
        """Make one call for the sake of its `Date` header, which the session's hooks read."""
        with suppress(GatewayError):
            self.call("chains", {})

    def scrub(self, body: bytes) -> bytes:
        """Without our credentials, so that nothing that is read from it can quote them."""
        for secret in self._distinctive:
            body = body.replace(secret, b"[redacted]")
        return body

    def read(self, route: str, values: Mapping[str, Any]) -> Any:
        """A call that changes nothing, and so may be tried again."""
        for delay in self.retry_delays:
            try:
                return self.call(route, values)
            except GatewayUnavailable:
                pause = self._pause.left
                if pause > LONGEST_SLEEP:
                    raise
                self.session.pause(max(pause, delay * random.uniform(0.75, 1.25)))
        return self.call(route, values)

    def call(self, route: str, values: Mapping[str, Any]) -> Any:
        name: str = self.profile[f"routes.{route}"]
        if self._pause.left > 0:
            raise GatewayUnavailable(f"{name}: the gateway has asked us to wait (Retry-After)")
        try:
            timeout = (outbound.session.CONNECT_SECONDS, self.timeout)
            response = self.session.send(self._signed(name, values), timeout=timeout)
        except outbound.CallFailed as error:
            raise GatewayUnavailable(f"{name}: {error}") from None
        if response.status_code in (429, 503):
            pause = outbound.retry_after(response, at_most=LONGEST_PAUSE) or 0
            self._pause.until = time.monotonic() + pause
        # A payment page's address may hold the key on purpose.
        return self._unwrap(name, response, verbatim=route in ("subscribe", "unsubscribe"))

    def _signed(self, name: str, values: Mapping[str, Any]) -> requests.PreparedRequest:
        method, path = name.split()
        url, body = self.api_url + path, b""
        if method == "POST":
            body = _json(values).encode()
        elif values:
            query = {k: v if isinstance(v, str) else _json(v) for k, v in values.items()}
            url += "?" + urlencode(query, quote_via=quote)
        headers = {"X-PAY-KEY": self.api_key, "Content-Type": "application/json"}
        request = self.session.prepare_request(requests.Request(method, url, headers, data=body))
        # Signed after preparing, so that it covers the path exactly as it is sent.
        request.headers.update(xpay.signed_headers(self.api_secret, method, request.path_url, body))
        return request

    def _unwrap(self, name: str, response: requests.Response, *, verbatim: bool) -> Any:
        status, document = response.status_code, wire.parse_json(self.scrub(response.content))
        is_json = isinstance(document, dict)
        envelope = Fields(self.profile, document if is_json else {}, "envelope")
        if is_json and status < 300:
            said = envelope.required("envelope.code", wire.text)
            if self.profile.holds("envelope.success", said):
                if verbatim:
                    envelope = Fields(self.profile, wire.parse_json(response.content), "envelope")
                return envelope.contents("envelope.data", lambda data: data)
        code = envelope.optional("envelope.code", lambda value: value)
        msg, description = (
            envelope.optional(key, lambda value: wire.text(self.redact(str(value))))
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
        if status == 500 and is_json:
            raise GatewayCrashed(message, code=code, msg=msg)
        if status >= 500 or status in (408, 429) or (status < 300 and not is_json):
            raise GatewayUnavailable(message, code=code, msg=msg)
        raise GatewayRefused(message, code=code, msg=msg)


def _json(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))


def _forms(secret: str) -> set[str]:
    """As a reply may quote it: plainly, in a JSON string, or in a URL."""
    escaped = json.dumps(secret)[1:-1]
    in_json = (escaped, escaped.replace("/", "\\/"), escaped.replace("=", "\\u003d"))
    return {secret, *in_json, quote(secret), quote_plus(secret)}
