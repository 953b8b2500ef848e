"""One entry of `rpc_urls`: a paced and bounded POST, and what is wrong with its reply."""

import json
import re
from typing import Any

import requests

from paycycle import outbound
from signer.config import Endpoint
from signer.rpc import priority
from signer.rpc.pacing import Pacer

MAX_REPLY_BYTES = 32 << 20  # a full block of the busiest chains, with room to spare
MAX_RETRY_AFTER = 120

_THROTTLED = re.compile(
    r"rate.?limit|too many requests|request (rate|limit)|frequency limit|compute units"
    r"|per second|lack of computing resources",
    re.IGNORECASE,
)
_SUSPENDED = re.compile(r"suspended for (\d{1,4}) ?s")  # TronGrid's words


class BadAnswer(Exception):
    """The node replied, but not with an answer. It never means "not found"."""

    def __init__(self, message: str, *, remedy: str | None = None) -> None:
        super().__init__(message)
        self.remedy = remedy


class Throttled(Exception):
    """The same call may well pass a little later."""

    def __init__(self, message: str, wait: float | None = None) -> None:
        super().__init__(message)
        self.wait = wait


class Link:
    def __init__(self, endpoint: Endpoint, session: outbound.Session, timeout: float) -> None:
        self.endpoint = endpoint
        self.pacer = Pacer(endpoint.rate, session.pause)
        self._session = session
        self._timeout = timeout

    def post(self, url: str, body: object) -> requests.Response:
        self.pacer.wait()
        timeout = min(self._timeout, priority.time_left())
        response = self._session.post(
            url, json=body, headers=self.endpoint.headers, timeout=timeout
        )
        status = response.status_code
        if status in (403, 429, 503):
            wait = outbound.retry_after(response, at_most=MAX_RETRY_AFTER)
            if throttled := throttling(response.content[:1000].decode(errors="replace")):
                raise Throttled(f"HTTP {status}", wait or throttled.wait)
            if status == 429 or wait:
                raise Throttled(f"HTTP {status}", wait)
        return response


def throttling(message: str) -> Throttled | None:
    """Providers also say it in the body of an ordinary reply."""
    if not _THROTTLED.search(message):
        return None
    suspended = _SUSPENDED.search(message)
    return Throttled(message, min(int(suspended[1]), MAX_RETRY_AFTER) if suspended else None)


def read_json(response: requests.Response) -> Any:
    if response.status_code != 200:
        raise BadAnswer(f"HTTP {response.status_code}")
    try:
        return json.loads(response.content)
    except ValueError:
        raise BadAnswer("sent a reply that is not JSON") from None
