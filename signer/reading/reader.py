"""Payers' funds and a transaction's transfers, from a node that is known not to be behind."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from contracts_abi import erc20, multicall
from signer.alerts import Busy, Trouble
from signer.config import ChainConfig
from signer.reading.source import Seen, Source
from signer.rpc import lag, priority

SECONDS_PER_REQUEST = 5.0
MAX_REQUESTS = 4


class Holding(NamedTuple):
    wallet: bytes
    token: bytes


class Funds(NamedTuple):
    """None where the token did not answer as a token does."""

    balance: int | None = None
    allowance: int | None = None


class Reader:
    def __init__(self, config: ChainConfig, source: Source) -> None:
        self.config = config
        self.spender = config.form.parse(config.spender or config.contract)
        self.endpoints = source.endpoints
        self._source = source
        self._seats = threading.BoundedSemaphore(MAX_REQUESTS)
        self._multicall: bytes | None = None  # empty where the chain has none

    def funds(self, holdings: Sequence[Holding]) -> tuple[lag.Head, dict[Holding, Funds]]:
        """If time runs out, or the node fails, it returns those from the start that it has read."""
        found: dict[Holding, Funds] = {}
        with self._turn():
            self.endpoints.prefer_newest()
            head, demotions = self._fresh_head(), self.endpoints.demotions
            try:
                for holding, funds in self._read(list(dict.fromkeys(holdings)), head.number):
                    found[holding] = funds
            except (priority.OutOfTime, Trouble):
                if not found:
                    raise
        went_back = False
        if not self._source.reads_at_block:
            # One URL can stand for several nodes, and the one that answered may be behind.
            with self._turn():
                went_back = self._fresh_head().number < head.number
        if went_back or self.endpoints.demotions != demotions:
            raise Busy("a node fell behind while it was being read")
        return head, found

    def transaction(self, tx_hash: str) -> Seen | None:
        with self._turn():
            if seen := self._source.transaction(tx_hash):
                return seen
            # It may only be too new for this node, or this node may keep no history.
            self._fresh_head()
            for _ in range(len(self.endpoints) - 1):
                self.endpoints.rotate()
                if seen := self._source.transaction(tx_hash):
                    return seen
            return None

    @contextmanager
    def _turn(self) -> Iterator[None]:
        if not self._seats.acquire(blocking=False):
            raise Busy("too many readings are waiting for this chain")
        try:
            with priority.yielding(SECONDS_PER_REQUEST):
                yield
        except priority.OutOfTime as error:
            raise Busy(str(error)) from None
        finally:
            self._seats.release()

    def _fresh_head(self) -> lag.Head:
        head: lag.Head = self.endpoints.head()
        if stale := self.endpoints.staleness(head):
            raise stale
        return head

    def _read(self, holdings: list[Holding], block: int) -> Iterator[tuple[Holding, Funds]]:
        size = self._source.wallets_per_call if holdings and self._has_multicall() else 0
        while holdings:
            some = holdings[: size or 1]
            reads = [read for holding in some for read in self._reads(holding)]
            if size and self._multicall:
                returned = self._source.call(self._multicall, multicall.aggregate(reads), block)
                answers = multicall.results(returned, len(reads))
            else:
                answers = [self._source.call(*read, block) for read in reads]
            if answers is None:  # too much for this node at once; in the end, one read a call
                size = len(some) // 2
                continue
            amounts = [*map(erc20.amount, answers)]
            yield from zip(some, map(Funds, amounts[::2], amounts[1::2]), strict=True)
            del holdings[: len(some)]

    def _reads(self, holding: Holding) -> tuple[multicall.Read, ...]:
        wallet, token = holding
        return (token, erc20.balance_of(wallet)), (token, erc20.allowance(wallet, self.spender))

    def _has_multicall(self) -> bool:
        if self._multicall is None:
            given = self.config.multicall or self.config.network.multicall
            address = self.config.form.parse(given) if given else b""
            self._multicall = address if address and self._source.code(address) else b""
        return bool(self._multicall)
