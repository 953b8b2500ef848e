"""Failover between a chain's RPC URLs, with a pause for one that fails or throttles."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import requests

from paycycle.logs import Redactor
from signer.alerts import Kind, Trouble
from signer.config import Endpoint

MAX_MESSAGE = 200
MAX_RETRY_AFTER = 120
MAX_DOUBLINGS = 4

Client = TypeVar("Client")
Answer = TypeVar("Answer")


class BadAnswer(Exception):
    """The node replied, but not with an answer. It never means "not found"."""


def new_session() -> requests.Session:
    """Takes proxy and CA settings from `request_options`, which reads them once, not per call."""
    session = requests.Session()
    session.trust_env = False
    return session


def request_options(endpoint: Endpoint, timeout: float) -> dict[str, Any]:
    with requests.Session() as session:
        environment = session.merge_environment_settings(endpoint.url, {}, None, None, None)
    return {
        "headers": {"Content-Type": "application/json", **endpoint.headers},
        "timeout": timeout,
        "allow_redirects": False,
        "proxies": environment["proxies"],
        "verify": environment["verify"],
    }


@dataclass
class _Node(Generic[Client]):
    name: str  # never the URL, which may hold a credential
    client: Client
    verified: bool = False
    failures: int = 0
    paused_until: float = 0
    trouble: Trouble | None = None


class Endpoints(Generic[Client]):
    """Stays with a URL while it works. None is used before it has shown the right network ID."""

    def __init__(
        self,
        clients: Sequence[Client],
        identify: Callable[[Client], int],
        network_id: int,
        pause: float,
        redact: Redactor,
    ) -> None:
        self._nodes = [_Node(f"RPC URL {n}", client) for n, client in enumerate(clients, 1)]
        self._identify = identify
        self._network_id = network_id
        self._pause = pause
        self._redact = redact
        self._first = 0

    def ask(self, question: Callable[[Client], Answer]) -> Answer:
        """`question` also parses the reply, so that a malformed one counts against its node."""
        count, first = len(self._nodes), self._first
        for index in (n % count for n in range(first, first + count)):
            node = self._nodes[index]
            if time.monotonic() < node.paused_until:
                continue
            try:
                self._verify(node)
                answer = question(node.client)
            except Trouble as trouble:
                self._fail(node, trouble)
            except requests.RequestException as error:
                self._fail(node, self._down(node, _describe(error)), _retry_after(error))
            except BadAnswer as error:
                self._fail(node, self._down(node, self.clean(str(error))))
            except (AttributeError, LookupError, RecursionError, TypeError, ValueError):
                self._fail(node, self._down(node, "sent a reply that cannot be read"))
            else:
                node.failures, self._first = 0, index
                return answer
        troubles = [node.trouble for node in self._nodes if node.trouble]
        wrong = all(each.kind is Kind.WRONG_NETWORK for each in troubles)
        raise Trouble(
            Kind.WRONG_NETWORK if wrong else Kind.NODE_DOWN, "; ".join(map(str, troubles))
        )

    def rotate(self) -> None:
        """Prefer the next URL, because this one answers but may have fallen behind."""
        self._first = (self._first + 1) % len(self._nodes)

    def clean(self, text: str) -> str:
        """Make a node's own words fit to be logged, stored and passed on."""
        return " ".join(self._redact(text).split())[:MAX_MESSAGE]

    def _verify(self, node: _Node[Client]) -> None:
        if node.verified:
            return
        found = self._identify(node.client)
        if found != self._network_id:
            message = f"{node.name} is on network {found}, but network_id is {self._network_id}"
            raise Trouble(Kind.WRONG_NETWORK, message)
        node.verified = True

    def _fail(self, node: _Node[Client], trouble: Trouble, at_least: float = 0) -> None:
        # One failure may be chance, so the pauses begin with the second.
        pause = self._pause * 2 ** min(node.failures - 1, MAX_DOUBLINGS) if node.failures else 0
        node.trouble, node.verified = trouble, False
        node.failures += 1
        node.paused_until = time.monotonic() + max(pause, at_least)

    @staticmethod
    def _down(node: _Node[Client], what: str) -> Trouble:
        return Trouble(Kind.NODE_DOWN, f"{node.name}: {what}")


def _describe(error: requests.RequestException) -> str:
    """In our own words, because the library's message quotes the URL."""
    if error.response is not None:
        return f"HTTP {error.response.status_code}"
    if isinstance(error, requests.Timeout):
        return "timed out"
    if isinstance(error, requests.exceptions.SSLError):
        return "TLS failed"
    return "sent a reply that is not JSON" if isinstance(error, ValueError) else "connection failed"


def _retry_after(error: requests.RequestException) -> float:
    value = error.response.headers.get("Retry-After", "") if error.response is not None else ""
    return min(float(value), MAX_RETRY_AFTER) if value.isdecimal() else 0
