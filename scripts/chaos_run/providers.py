"""Faults of the providers through which the signer reaches a chain: lag and throttling."""

import json
import threading
import time
from collections import deque
from dataclasses import dataclass, field
from functools import partial

from sandbox.stack import Stack
from scripts.chaos_run import lagging
from scripts.chaos_run.faults import Deck, Fault
from scripts.chaos_run.miners import signers_pool
from scripts.chaos_run.proxy import Call, Reply, Rule

URLS = 2
SPELL_SECONDS = 3.0
CALLS_A_SECOND = 6
SHARE_AT_EVERY_URL = 0.3
_KINDS: dict[str, tuple[Fault, Fault, lagging.Behind]] = {
    "evm": (Fault.EVM_BEHIND, Fault.EVM_THROTTLED, lagging.evm),
    "tvm": (Fault.TRON_BEHIND, Fault.TRON_THROTTLED, lagging.tron),
}
# A spell starts on a call that bills, since an idle signer would hardly notice it.
_BILLING = (b"eth_call", b"eth_estimateGas", b"Receipt", b"triggerconstant", b"transactioninfo")


@dataclass
class _Spell:
    fault: Fault
    urls: set[int]
    height: int  # where a node that is behind has stopped
    until: float = field(default_factory=lambda: time.monotonic() + SPELL_SECONDS)
    served: deque[float] = field(default_factory=lambda: deque(maxlen=CALLS_A_SECOND))
    felt: bool = False

    def is_over_the_limit(self) -> bool:
        now = time.monotonic()
        if len(self.served) == CALLS_A_SECOND and now - self.served[0] < 1:
            return True
        self.served.append(now)
        return False


class Providers:
    """One chain's URLs. Calls that they let through go to `healthy`."""

    def __init__(self, stack: Stack, family: str, deck: Deck, healthy: Rule) -> None:
        self._stack, self._deck, self._healthy = stack, deck, healthy
        self._chain = stack.networks[family].billing.chain
        self._behind, self._throttled, self._answer_from = _KINDS[family]
        self._noted: int | None = None
        self._stop_there = False
        self._spell: _Spell | None = None
        self._lock = threading.Lock()

    def rule(self, url: int) -> Rule:
        return partial(self._serve, url)

    def note_block(self, *, stop_there: bool = False) -> None:
        """Note a block from before wallets are refilled, at which a node may later be stuck.

        With `stop_there`, the node that is next asked about a charge is stuck at it.
        """
        with self._lock:
            self._noted = self._chain.final_height()
            self._stop_there = stop_there and self._behind in self._deck.rates

    def _serve(self, url: int, call: Call) -> Reply | None:
        with self._lock:
            spell = self._current(url, call)
            if spell and not self._strikes(spell, url, call):
                spell = None
            if spell and not spell.felt:
                spell.felt = True
                self._deck.count(spell.fault)
        if spell is None and b"txpool_contentFrom" in call.body:  # geth has it, and anvil does not
            pool = signers_pool(self._stack)
            return Reply.of({"jsonrpc": "2.0", "id": json.loads(call.body)["id"], "result": pool})
        if spell is None:
            return self._healthy(call)
        if spell.fault is self._throttled:
            return self._refusal()
        return self._answer_from(self._stack, spell.height, call)

    def _strikes(self, spell: _Spell, url: int, call: Call) -> bool:
        if url not in spell.urls:
            return False
        if spell.fault is self._throttled:
            return spell.is_over_the_limit()
        return b"eth_sendRawTransaction" not in call.body  # an EVM node still passes it on

    def _current(self, url: int, call: Call) -> _Spell | None:
        if self._spell and time.monotonic() > self._spell.until:
            if not self._spell.felt:
                self._deck.played(self._spell.fault, took_effect=False)
            self._spell = None
        if not any(mark in call.target.encode() + call.body for mark in _BILLING):
            return self._spell
        random = self._deck.random
        urls = set(range(URLS)) if random.random() < SHARE_AT_EVERY_URL else {url}
        if self._stop_there and self._noted:
            self._spell, self._stop_there = _Spell(self._behind, urls, self._noted), False
        elif not self._spell and (fault := self._deck.draw(self._behind, self._throttled)):
            final = self._chain.final_height()
            self._spell = _Spell(fault, urls, random.choice([final, self._noted or final]))
        return self._spell

    def _refusal(self) -> Reply:
        headers = self._deck.random.choice([(), (("Retry-After", "1"),)])
        return Reply(429, "text/plain", b"Too Many Requests", headers)
