"""Prices per gas and gas limits. Nothing here asks a node."""

from collections.abc import Sequence
from typing import NamedTuple

from signer.amounts import show_amount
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


def is_behind(price: Price, market: Market) -> bool:
    return price.max_fee < market.going_rate or (price.tip or 0) < (market.offer.tip or 0) // 2


def highest(prices: Sequence[Price]) -> Price:
    tips = [each.tip for each in prices if each.tip is not None]
    return Price(max(each.max_fee for each in prices), max(tips, default=None))


def bumped(old: Price, market: Price, cap: int) -> Price | None:
    """A price that pools take in place of `old`, or None if the cap forbids one."""
    max_fee = _tenth_more(old.max_fee)
    if max_fee > cap:
        return None
    max_fee = min(max(max_fee, market.max_fee), cap)
    if old.tip is None:
        return Price(max_fee, None)
    return Price(max_fee, min(max(_tenth_more(old.tip), market.tip or 0), max_fee))


def doubled(old: Price, cap: int) -> Price | None:
    """For outbidding a transaction whose price, and whose kind of price, is not known."""
    max_fee = min(2 * old.max_fee + 1, cap)
    price = Price(max_fee, None if old.tip is None else max_fee)
    return price if max_fee >= old.max_fee and price != old else None


def in_gwei(wei: int) -> str:
    return show_amount(wei, 9, "gwei")


def _tenth_more(fee: int) -> int:
    return fee + max(1, -(-fee // 10))


class GasPlan:
    """Sizes gas for every item succeeding.

    A node's estimate can be too low. It accepts a limit at which an inner call runs out of gas, if
    the contract catches that failure. And it allows nothing for a payer who tops up a moment later.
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

    def most_items(self, gas: int | None = None) -> int:
        room = self.ceiling if gas is None else min(gas, self.ceiling)
        return max(1, (room - self._config.base_gas) // self.per_item)

    def on_top_of(self, estimate: int, items: int) -> int:
        """Where an estimate is mostly a rollup's cost on L1, which moves with prices there."""
        return min(self.ceiling, estimate * 5 // 4 + self.per_item * items)

    def needs(self, gas: int, items: int) -> int:
        """Raise the share of each item to cover `gas` with a quarter to spare."""
        share = (gas * 5 // 4 - self._config.base_gas) // items + 1
        # Bounded, because an old token that fails by `assert` burns whatever it is given.
        most = self._config.gas_per_item * MAX_GAS_GROWTH
        self.per_item = max(self.per_item, min(share, most))
        return min(self.ceiling, max(gas * 5 // 4, self.limit(items)))
