"""The current fees and the signer's funds, shared by requests that arrive close together."""

import time
from typing import NamedTuple

from signer.config import EvmConfig
from signer.evm import fees
from signer.evm.node import Header, Node

MAX_AGE = 1.0


class Quote(NamedTuple):
    head: Header
    market: fees.Market
    funds: int


class Quotes:
    def __init__(self, node: Node, config: EvmConfig, address: str) -> None:
        self._node = node
        self._config = config
        self._address = address
        self._latest: tuple[float, Quote] | None = None
        self.cap = int(config.max_fee_gwei * fees.GWEI)

    def current(self, max_age: float = MAX_AGE) -> Quote:
        latest = self._latest
        if latest is None or time.monotonic() - latest[0] > min(max_age, MAX_AGE):
            started, head = time.monotonic(), self._node.head()
            quote = Quote(head, self._market(head), self._node.balance(self._address))
            latest = self._latest = (started, quote)
        return latest[1]

    def read_funds(self) -> int:
        """Asks the node, and lets the next request see a top-up at once."""
        funds = self._node.balance(self._address)
        if latest := self._latest:
            self._latest = (latest[0], latest[1]._replace(funds=funds))
        return funds

    def _market(self, head: Header) -> fees.Market:
        floor = int(self._config.min_tip_gwei * fees.GWEI)
        if head.base_fee is None or self._config.legacy_fees:
            return fees.legacy_market(max(self._node.gas_price(), (head.base_fee or 0) + floor))
        tip = self._node.suggested_tip()
        if tip is None:
            tip = self._node.gas_price() - head.base_fee
        return fees.dynamic_market(head.base_fee, max(tip, floor))
