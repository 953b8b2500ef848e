"""Choosing among a chain's RPC URLs, when some fail, throttle or have fallen behind."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, TypeVar

from paycycle import outbound
from paycycle.logs import Redactor
from signer import networks
from signer.alerts import Kind, Trouble
from signer.config import ChainConfig
from signer.rpc import lag, priority
from signer.rpc.link import BadAnswer, Link, Throttled

MAX_MESSAGE = 200
MAX_DOUBLINGS = 4
THROTTLE_PAUSES = (0.25, 0.5, 1.0)  # limits are mostly by the second
THROTTLE_PATIENCE = 5.0  # how long one call waits for a URL that throttles
COMPARE_EVERY = (1.0, 60.0)  # heads are compared no more often, and no less while billing
STANDBY_RETRY = 30.0
HEAD_MEMORY = 600.0
_UNREADABLE = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)

Head = TypeVar("Head", bound=lag.Head)
Answer = TypeVar("Answer")


class Stopping(Exception):
    """The signer is about to exit, and has cut its calls. No node is at fault."""


@dataclass(eq=False)
class _Node:
    name: str  # never the URL, which may hold a credential
    link: Link
    verified: bool = False
    failures: int = 0
    failed_at: float = 0
    paused_until: float = 0
    throttled: bool = False  # its last failure was a throttled call
    trouble: Trouble | None = None
    seen: tuple[lag.Head, float] | None = None
    behind: Trouble | None = None


class Endpoints(Generic[Head]):
    """Stays with a URL while it works.

    None is used before it has shown the right network ID, or while it is behind another.
    """

    def __init__(
        self,
        config: ChainConfig,
        session: outbound.Session,
        identify: Callable[[Link], int],
        read_head: Callable[[Link], Head],
        pause: float,
        redact: Redactor,
    ) -> None:
        self._nodes = [
            _Node(f"RPC URL {number}", Link(endpoint, session, config.rpc_timeout_seconds))
            for number, endpoint in enumerate(config.rpc_urls, 1)
        ]
        self._config = config
        self._sleep, self.abort = session.pause, session.abort
        self._identify, self._read_head = identify, read_head
        self._pause = pause
        self._redact = redact
        self._first = 0
        self._comparing = threading.Lock()
        self._compared_at = float("-inf")
        # Rises when a URL is found behind, which casts doubt on the answers just before.
        self.demotions = 0
        self._last_stale: tuple[Head, float] | None = None

    def __len__(self) -> int:
        return len(self._nodes)

    def ask(self, question: Callable[[Link], Answer], turn: int = 0) -> Answer:
        """`question` also parses the reply, so that a malformed one counts against its node.

        A caller that repeats a question counts its tries in `turn`, and so reaches every URL.
        """
        deadline = time.monotonic() + min(THROTTLE_PATIENCE, priority.time_left())
        if any(node.behind for node in self._nodes) and not any(self._usable()):
            self.compare()  # one may have caught up
        candidates = self._nodes
        while True:
            preferred = self._nodes[self._first]
            for node in self._in_turn(turn):
                if node in candidates:
                    with suppress(Trouble):
                        answer = self._ask_one(node, question)
                        if node is not preferred and not turn:
                            self._first = self._nodes.index(node)
                        return answer
            candidates = [
                node
                for node in self._nodes
                if node.throttled and not node.behind and node.paused_until < deadline
            ]
            if not candidates or time.monotonic() > deadline:
                raise self._all_failed()
            self._sleep(min(node.paused_until for node in candidates) - time.monotonic())

    def head(self) -> Head:
        """The newest block. If it is old, the other URLs are asked whether they know better."""
        demotions, head = self.demotions, self.ask(self._read_head)
        overdue = time.monotonic() - self._compared_at > COMPARE_EVERY[1]
        if overdue or abs(lag.age(head)) > self._config.max_lag_seconds:
            self.compare()
        if demotions != self.demotions:
            head = self.ask(self._read_head)
        if lag.is_stale(head, self._config.max_lag_seconds):
            self._last_stale = (head, time.monotonic())
        return head

    def compare(self) -> None:
        """Read every URL's head, and pass over those that are behind until they catch up."""
        if len(self._nodes) == 1:
            return
        # As billing's calls, since billing waits for this lock.
        with priority.as_billing(), self._comparing:
            if time.monotonic() - self._compared_at < COMPARE_EVERY[0]:
                return
            answered = [node for node in self._nodes if self._is_rested(node) and self._look(node)]
            for node in answered:
                # Read again, since a block may have come between its answer and the next one's.
                if not self._lag_of(node) or self._look(node):
                    self._judge(node)
            self._compared_at = time.monotonic()

    def prefer_newest(self) -> bool:
        """Move to a URL that has a later block, however little later. True if there was one."""
        current = self._nodes[self._first]
        rested = [each for each in self._usable() if each is not current and self._is_rested(each)]
        others = [each for each in rested if self._look(each) and not self._lag_of(each)]
        # Read last, so that a block which comes meanwhile counts in its favour.
        if not others or current not in self._usable() or not self._look(current):
            return False
        newest = max([current, *others], key=lambda each: each.seen[0].number if each.seen else 0)
        self._first = self._nodes.index(newest)
        return newest is not current

    def behind(self) -> Trouble | None:
        found = [str(node.behind) for node in self._nodes if node.behind]
        return Trouble(Kind.NODE_BEHIND, "; ".join(found)) if found else None

    def staleness(self, head: Head | None = None, *, since: float = math.inf) -> Trouble | None:
        """Set if even the best URL's newest block is old, so that its state cannot be trusted.

        A node may catch up right after an answer. So with `since`, a monotonic time, it is also
        set if that was so at some moment after it.
        """
        head = head or self.head()
        if self._last_stale and self._last_stale[1] >= since:
            head = self._last_stale[0]
        if not lag.is_stale(head, self._config.max_lag_seconds):
            return None
        message = (
            f"the newest block that any RPC URL shows of {self._config.network.name} is"
            f" {lag.in_words(lag.age(head))} old; the node has stopped following the chain, or"
            " this host's clock is wrong"
        )
        return Trouble(Kind.NODE_STALE, message)

    def rotate(self) -> None:
        """Prefer the next URL, because this one answers but does not serve us well."""
        self._first = (self._first + 1) % len(self._nodes)

    def clean(self, text: str) -> str:
        """Make a node's own words fit to be logged, stored and passed on."""
        return " ".join(self._redact(text).split())[:MAX_MESSAGE]

    def _usable(self) -> Iterator[_Node]:
        first = self._first
        for node in self._nodes[first:] + self._nodes[:first]:
            if not node.behind and time.monotonic() >= node.paused_until:
                yield node

    def _in_turn(self, turn: int) -> list[_Node]:
        usable = list(self._usable())
        rested = [node for node in usable if self._is_rested(node)]
        if not turn or not rested:
            return usable
        return sorted(usable, key=lambda node: node is not rested[turn % len(rested)])

    def _ask_one(self, node: _Node, question: Callable[[Link], Answer]) -> Answer:
        if not node.verified and len(self._nodes) > 1:
            # It is new or has been away, and may have fallen behind meanwhile.
            node.seen = (self._attempt(node, self._read_head, resets=False), time.monotonic())
            self._judge(node)
            if node.behind:
                raise node.behind
        return self._attempt(node, question)

    def _attempt(
        self, node: _Node, question: Callable[[Link], Answer], *, resets: bool = True
    ) -> Answer:
        try:
            self._verify(node)
            answer = question(node.link)
        except Throttled as error:
            raise self._throttle(node, error) from None
        except Trouble as trouble:
            raise self._fail(node, trouble) from None
        except outbound.Aborted:
            raise Stopping from None
        except outbound.CallFailed as error:
            priority.time_left()  # if that is what cut the call, the node is not at fault
            cause = "connection failed" if "connect" in str(error) else str(error)
            raise self._fail(node, self._down(node, cause)) from None
        except BadAnswer as error:
            raise self._fail(node, self._down(node, str(error), error.remedy)) from None
        except _UNREADABLE:
            raise self._fail(node, self._down(node, "sent a reply that cannot be read")) from None
        if resets:
            node.failures = 0
        return answer

    def _verify(self, node: _Node) -> None:
        if node.verified:
            return
        family, wanted, found = (
            self._config.family,
            self._config.network_id,
            self._identify(node.link),
        )
        if found != wanted:
            message = (
                f"{node.name} is on network {networks.describe(family, found)},"
                f" but network_id is {networks.describe(family, wanted)}"
            )
            raise Trouble(Kind.WRONG_NETWORK, message, "correct the URL or network_id")
        node.verified = True

    def _is_rested(self, node: _Node) -> bool:
        """A URL that has failed is rarely worth the wait, as long as another one works."""
        rest = STANDBY_RETRY * 2 ** min(node.failures - 1, MAX_DOUBLINGS) if node.failures else 0
        if node.behind or node.throttled:
            rest = 0
        return time.monotonic() >= max(node.paused_until, node.failed_at + rest)

    def _look(self, node: _Node) -> bool:
        try:
            node.seen = (self._attempt(node, self._read_head), time.monotonic())
        except Trouble:
            return False
        return True

    def _lag_of(self, node: _Node) -> str | None:
        """What another URL showed a while ago still holds, even if that URL has failed since."""
        assert node.seen
        since = time.monotonic() - HEAD_MEMORY
        seen = [each.seen for each in self._nodes if each is not node and each.seen]
        others = [head for head, at in seen if at > since]
        config = self._config
        return lag.fault(node.seen[0], others, config.max_lag_seconds, public=config.network.public)

    def _judge(self, node: _Node) -> None:
        fault, was_behind = self._lag_of(node), node.behind
        remedy = "it is not used until it catches up; repair or replace it"
        node.behind = Trouble(Kind.NODE_BEHIND, f"{node.name} {fault}", remedy) if fault else None
        if fault and not was_behind:
            self.demotions += 1

    def _throttle(self, node: _Node, error: Throttled) -> Trouble:
        pause = error.wait or THROTTLE_PAUSES[: node.failures + 1][-1]
        node.link.pacer.slow_down(pause)
        remedy = "it is throttling us; set its requests_per_second, or raise its quota"
        node.trouble, node.throttled = self._down(node, str(error), remedy), True
        return self._rest(node, pause)

    def _fail(self, node: _Node, trouble: Trouble) -> Trouble:
        if priority.is_yielding():  # it may fail on a large read alone, and bill well
            node.trouble, node.throttled = trouble, False
            return trouble
        # One failure may be chance, so the pauses begin with the second.
        pause = self._pause * 2 ** min(node.failures - 1, MAX_DOUBLINGS) if node.failures else 0
        node.trouble, node.throttled, node.verified = trouble, False, False
        return self._rest(node, pause)

    def _rest(self, node: _Node, seconds: float) -> Trouble:
        assert node.trouble
        node.failures += 1
        node.failed_at = time.monotonic()
        node.paused_until = node.failed_at + seconds
        return node.trouble

    def _down(self, node: _Node, what: str, remedy: str | None = None) -> Trouble:
        return Trouble(Kind.NODE_DOWN, f"{node.name}: {self.clean(what)}", remedy)

    def _all_failed(self) -> Trouble:
        troubles = [trouble for node in self._nodes if (trouble := node.behind or node.trouble)]
        if len(troubles) == 1 and troubles[0].kind is not Kind.NODE_BEHIND:
            return Trouble(troubles[0].kind, troubles[0].cause, troubles[0].remedy)
        wrong = troubles and all(each.kind is Kind.WRONG_NETWORK for each in troubles)
        return Trouble(
            Kind.WRONG_NETWORK if wrong else Kind.NODE_DOWN, "; ".join(map(str, troubles))
        )
