"""The current fees and the signer's funds, shared by requests that arrive close together."""

import time
from collections.abc import Callable
from typing import NamedTuple

from signer.config import EvmConfig
from signer.evm import fees
from signer.evm.node import Header, Node
from signer.journal.history import Funds

MAX_AGE = 1.0
LESSON_SECONDS = 3600  # how long we obey a fee cap or least tip that a node has stated


class Quote(NamedTuple):
    head: Header
    market: fees.Market
    funds: Funds


class Quotes:
    def __init__(
        self, node: Node, config: EvmConfig, address: str, mined: Callable[[], frozenset[str]]
    ) -> None:
        self._node = node
        self._config = config
        self._address = address
        self._mined = mined
        self._latest: tuple[float, Quote] | None = None
        self._nodes_cap = self._nodes_least_tip = (0, float("-inf"))  # each with when it lapses
        self.price_cap = int(config.max_fee_gwei * fees.GWEI)

    def current(self, max_age: float = MAX_AGE) -> Quote:
        latest = self._latest
        if latest is None or time.monotonic() - latest[0] >= min(max_age, MAX_AGE):
            started, head = time.monotonic(), self._node.head()
            latest = self._latest = (started, Quote(head, self._market(head), self.read_funds()))
        return latest[1]

    def read_funds(self) -> Funds:
        read_at, mined = time.time(), self._mined()  # first, so that the balance allows for them
        return Funds(self._node.balance(self._address), read_at, mined)

    def fee_cap(self) -> int:
        """The most that one transaction may offer for its gas."""
        ours = self._config.units(self._config.max_transaction_fee)
        theirs, until = self._nodes_cap
        return min(ours, theirs) if time.monotonic() < until else ours

    def cap_for(self, gas: int) -> int:
        """The highest price of gas for a transaction with that limit."""
        return min(self.price_cap, self.fee_cap() // gas)

    def learn_cap(self, wei: int) -> None:
        self._nodes_cap = (wei, time.monotonic() + LESSON_SECONDS)

    def learn_least_tip(self, wei: int) -> None:
        self._nodes_least_tip = (wei, time.monotonic() + LESSON_SECONDS)
        self._latest = None

    def _market(self, head: Header) -> fees.Market:
        learned, until = self._nodes_least_tip
        floor = int(self._config.least_tip_gwei * fees.GWEI)
        floor = max(floor, learned if time.monotonic() < until else 0)
        if head.base_fee is None or self._config.legacy_fees:
            return fees.legacy_market(max(self._node.gas_price(), (head.base_fee or 0) + floor))
        tip = self._node.suggested_tip()
        if tip is None:
            tip = self._node.gas_price() - head.base_fee
        return fees.dynamic_market(head.base_fee, max(tip, floor))
