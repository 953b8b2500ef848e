"""Prices per gas and gas limits. Nothing here asks a node."""

from typing import NamedTuple

from signer.config import EvmConfig

GWEI = 10**9
MAX_GAS_GROWTH = 4


class Price(NamedTuple):
    max_fee: int
    tip: int | None  # None in a legacy transaction, where `max_fee` is the gas price


class Market(NamedTuple):
    """`going_rate` is the least that gets into a block now; `offer` leaves room for a rise."""

    going_rate: int
    offer: Price


def dynamic_market(base_fee: int, tip: int) -> Market:
    return Market(base_fee + tip, Price(2 * base_fee + tip, tip))


def legacy_market(gas_price: int) -> Market:
    return Market(gas_price, Price(gas_price, None))


def capped(price: Price, cap: int) -> Price:
    return Price(min(price.max_fee, cap), None if price.tip is None else min(price.tip, cap))


def bumped(old: Price, market: Price, cap: int) -> Price | None:
    """A price that pools take in place of `old`, or None if the cap forbids one."""
    max_fee = _tenth_more(old.max_fee)
    if max_fee > cap:
        return None
    max_fee = min(max(max_fee, market.max_fee), cap)
    if old.tip is None:
        return Price(max_fee, None)
    return Price(max_fee, min(max(_tenth_more(old.tip), market.tip or 0), max_fee))


def _tenth_more(fee: int) -> int:
    return fee + max(1, -(-fee // 10))


class GasPlan:
    """Sizes gas for every item succeeding.

    An estimate cannot: it is content when a contract catches the failure of a starved inner call,
    and it leaves out the payer who tops up a moment later.
    """

    def __init__(self, config: EvmConfig) -> None:
        self._config = config
        self.per_item = config.gas_per_item
        self.ceiling = config.max_gas

    def fit_block(self, block_gas_limit: int) -> None:
        # A block's limit can fall by 1/1024 each block, so leave room.
        self.ceiling = min(self._config.max_gas, block_gas_limit * 15 // 16)

    def limit(self, items: int) -> int:
        return min(self.ceiling, self._config.base_gas + self.per_item * items)

    def most_items(self) -> int:
        return max(1, (self.ceiling - self._config.base_gas) // self.per_item)

    def needs(self, gas: int, items: int) -> int:
        """Raise the share of each item to cover `gas` with a quarter to spare."""
        share = (gas * 5 // 4 - self._config.base_gas) // items + 1
        # Bounded, because an old token that fails by `assert` burns whatever it is given.
        most = self._config.gas_per_item * MAX_GAS_GROWTH
        self.per_item = max(self.per_item, min(share, most))
        return min(self.ceiling, max(gas * 5 // 4, self.limit(items)))
