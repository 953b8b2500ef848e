"""Faults of the gateway: its answers to the merchant, and its callbacks."""

import itertools
import json
import threading
import time
from collections import Counter, defaultdict, deque
from typing import Any

from sandbox.errors import SandboxError
from sandbox.gateway.callbacks import Callback
from sandbox.stack import Stack
from scripts.chaos_run.faults import Deck, Fault
from scripts.chaos_run.proxy import Call, Reply

REMEMBERED_REPLIES = 8
BEHIND_SECONDS = 2.5
GATEWAY_TIMEOUT = 15.0  # the merchant's, which no setting shortens
SHARE_OF_CALLBACKS = 0.1  # for each of dropping, repeating and delaying
LONGEST_DELAY = 20.0  # real seconds, which reach into later periods


class Answers:
    """`to_gateway` is the rule for the proxy in front of the gateway."""

    def __init__(self, stack: Stack, deck: Deck) -> None:
        self._stack = stack
        self._deck = deck
        self._earlier: dict[str, deque[Reply]] = defaultdict(
            lambda: deque(maxlen=REMEMBERED_REPLIES)
        )
        self._behind_until: float | None = None
        self._misled = False
        self._delayed_until = 0.0

    def delay(self, seconds: float) -> None:
        """Keep the gateway from reading the chains, as part of another fault."""
        self._delayed_until = time.monotonic() + seconds
        self._stack.gateway.lagging = True

    def to_gateway(self, call: Call) -> Reply | None:
        reply = call.forward()
        if reply and self._deck.draw(Fault.GATEWAY_CUT):
            self._deck.count(Fault.GATEWAY_CUT)
            return None
        if reply and self._deck.draw(Fault.GATEWAY_TIMEOUT):
            self._deck.played(Fault.GATEWAY_TIMEOUT, took_effect=call.outwait(GATEWAY_TIMEOUT))
            return None
        if not reply or "/subscribe/" not in call.target or call.method != "GET":
            return reply
        self._misled = self._misled or (
            self._stack.gateway.lagging and has_unread_logs(self._stack)
        )
        # What a replica would answer that has fallen behind, so the list also goes back in time.
        outdated = [each for each in list(self._earlier[call.target]) if each != reply]
        self._earlier[call.target].append(reply)
        if outdated and self._deck.draw(Fault.GATEWAY_STALE):
            self._deck.count(Fault.GATEWAY_STALE)
            return self._deck.random.choice(outdated)
        return reply

    def step(self) -> None:
        """Stop the gateway reading the chains while charges land, or let it catch up."""
        if self._behind_until is None:
            if has_unread_logs(self._stack) and self._deck.draw(Fault.GATEWAY_BEHIND):
                self._behind_until, self._misled = time.monotonic() + BEHIND_SECONDS, False
        elif time.monotonic() > self._behind_until:
            self._deck.played(Fault.GATEWAY_BEHIND, took_effect=self._misled)
            self._behind_until = None
        delayed = time.monotonic() < self._delayed_until
        self._stack.gateway.lagging = delayed or self._behind_until is not None


def has_unread_logs(stack: Stack) -> bool:
    """Whether a block that the gateway has not read yet holds a log of the contract."""
    try:
        return any(
            network.billing.events(first, last)
            for network in stack.networks.values()
            if (first := network.height + 1) <= (last := network.billing.chain.height())
        )
    except SandboxError as error:
        if "BlockOutOfRange" not in str(error):
            raise
        return True  # a reorg is taking away a block with the signer's transaction in it


class Callbacks:
    """`delays` is the courier's hook. `to_merchant` is a proxy's rule, and sees what came of it."""

    def __init__(self, stack: Stack, deck: Deck) -> None:
        self._merchants = itertools.cycle(stack.merchants)
        self._deck = deck
        self._lock = threading.Lock()
        self._order: dict[str, int] = {}
        self._acknowledged: Counter[str] = Counter()
        self._newest: Counter[object] = Counter()  # by subscription

    def delays(self, callback: Callback) -> list[float]:
        with self._lock:
            self._order.setdefault(_key(callback.body), len(self._order))
        late = self._deck.random.uniform(0, LONGEST_DELAY)
        match int(self._deck.random.random() / SHARE_OF_CALLBACKS):
            case 0:
                self._deck.count(Fault.CALLBACK_DROPPED)
                return []
            case 1:
                return [0, self._deck.random.choice([0, late])]
            case 2:
                return [late]
        return [0]

    def to_merchant(self, call: Call) -> Reply | None:
        call.upstream = next(self._merchants).url
        reply = call.forward()
        if reply and reply.body == b"success":
            self._note(json.loads(call.body))
        return reply

    def _note(self, body: dict[str, Any]) -> None:
        key, subscription = _key(body), body["subscriptionId"]
        with self._lock:
            self._acknowledged[key] += 1
            if self._acknowledged[key] > 1:
                self._deck.count(Fault.CALLBACK_REPEATED)
            elif self._order[key] < self._newest[subscription]:
                self._deck.count(Fault.CALLBACK_REORDERED)
            self._newest[subscription] = max(self._newest[subscription], self._order[key])


def _key(body: dict[str, Any]) -> str:
    return json.dumps(body, sort_keys=True)
