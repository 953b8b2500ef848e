"""What to do next about each open TRON batch.

TRON has no nonce to keep two versions of a batch from both being mined. So a batch is signed
again, or given up, only once the solid blocks show that its last transaction never can be.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

from signer.alerts import Kind, Trouble
from signer.batches import Batch, State, Transaction, Usage
from signer.chain import NotYetKnown, Replace, Resend, Settle, Step
from signer.config import TronConfig
from signer.contract import Contract
from signer.journal.history import History
from signer.tron.node import Node
from signer.tron.replies import Block, Info
from signer.tron.strays import Strays
from signer.turns import Turns

SCAN_PER_ROUND = 100
# After a longer outage the merchant should decide again who is still to be charged.
REBUILD_WITHIN_SECONDS = 900
# In polls: the time that a block takes to come, and how often one is checked for a fork.
FIRST_LOOK, NEXT_LOOK = 2, 8
RESULT_BYTES = 64  # counted in a transaction's bandwidth besides its own
STAKING_MEMORY = 30 * 86_400


class _Sighting(NamedTuple):
    block: int
    at: float


class Follower:
    def __init__(
        self,
        config: TronConfig,
        contract: Contract,
        node: Node,
        history: History,
        strays: Strays,
        rebuild: Callable[[Batch], Transaction | None],
        poll_seconds: float,
    ) -> None:
        self._config = config
        self._contract = contract
        self._node = node
        self._history = history
        self._strays = strays
        self._rebuild = rebuild
        self._poll_seconds = poll_seconds
        self._turns = Turns()
        self._next_block: dict[str, int] = {}
        self._sightings: dict[str, _Sighting] = {}  # by request ID

    def mined(self) -> frozenset[str]:
        return frozenset(self._sightings.copy())

    def follow(self, batches: Sequence[Batch]) -> Iterator[Step]:
        live = {name for batch in batches for name in (batch.latest.hash, batch.request_id)}
        self._next_block = {txid: n for txid, n in self._next_block.items() if txid in live}
        self._sightings = {name: each for name, each in self._sightings.items() if name in live}
        solid = cache(self._node.solid_head)  # a whole block, so at most once a round
        yield from self._turns.take(batches, lambda b: self._look(b, solid, b is batches[0]))

    def _look(self, batch: Batch, solid: Callable[[], Block], oldest: bool) -> Iterator[Step]:
        sent = batch.latest
        expired = cache(lambda: solid().timestamp > sent.terms["expiration"])
        if not oldest and not expired():
            # Most looks would find nothing yet, and a provider counts every one.
            block = self._sighted(batch)
            if block is None or block > solid().number:
                yield from self._keep_pooled(batch, block)
                return
        if info := self._node.info(sent.hash, solid=True):
            yield from self._settle(batch, info)
        elif expired():
            self._sightings.pop(batch.request_id, None)
            yield from self._expire(batch, solid())
        else:
            yield from self._keep_pooled(batch, self._sighted(batch))

    def _sighted(self, batch: Batch) -> int | None:
        """The block that holds it, solid or not."""
        seen = self._sightings.get(batch.request_id)
        if seen and time.monotonic() - seen.at < NEXT_LOOK * self._poll_seconds:
            return seen.block
        if self._is_new(batch):
            return None
        if info := self._node.info(batch.latest.hash, solid=False):
            self._sightings[batch.request_id] = _Sighting(info.block, time.monotonic())
            return info.block
        self._sightings.pop(batch.request_id, None)
        return None

    def _keep_pooled(self, batch: Batch, block: int | None) -> Iterator[Step]:
        if block is None and not self._is_new(batch):
            yield Resend(batch)

    def _is_new(self, batch: Batch) -> bool:
        return 0 <= time.time() - batch.latest.signed_at < FIRST_LOOK * self._poll_seconds

    def _settle(self, batch: Batch, info: Info) -> Iterator[Step]:
        sent = batch.latest
        size = info.bandwidth or len(sent.raw) + RESULT_BYTES
        usage = Usage(len(batch.pairs), info.energy, size, info.energy_fee)
        if info.energy_fee and (info.staked_energy or self._staking_used_to_pay()):
            burned = self._config.coins(info.energy_fee)
            cause = (
                f"batch {batch.request_id} burned {burned} for energy, which staking used to pay"
            )
            yield Trouble(Kind.BURNING_TRX, cause, "stake or rent more, or set max_energy_burn")
        if info.result == "SUCCESS":
            verdicts = self._contract.judge(batch.pairs, info.logs)
            yield Settle(batch, State.CONFIRMED, sent.hash, info.fee, verdicts, usage=usage)
            return
        error = f"the transaction failed with {self._node.endpoints.clean(info.result)}"
        if reason := self._contract.reverts.reason(info.output):
            error += f": {reason}"
        heavy = info.result == "OUT_OF_TIME"
        yield Settle(
            batch, State.REVERTED, sent.hash, info.fee, error=error, too_heavy=heavy, usage=usage
        )

    def _staking_used_to_pay(self) -> bool:
        recent = self._history.recent_usage(time.time() - STAKING_MEMORY, 200)
        return any(usage.energy and not usage.energy_fee for _, usage in recent)

    def _expire(self, batch: Batch, solid: Block) -> Iterator[Step]:
        """Prove that an expired transaction was never mined, by reading the solid blocks.

        A look-up by hash is not enough: a node that lags or keeps no history also finds nothing.
        """
        sent = batch.latest
        start = self._next_block.get(sent.hash, sent.terms["ref_block"] + 1)
        for number in range(start, min(start + SCAN_PER_ROUND, solid.number + 1)):
            self._next_block[sent.hash] = number
            block = self._node.solid_block(number)
            if block is None or sent.hash in block.transactions:
                self._node.endpoints.rotate()
                if self._node.info(sent.hash, solid=True) is None:
                    missing = "its result" if block else f"solid block {number}"
                    yield Trouble(Kind.UNPROVEN, f"batch {batch.request_id} waits for {missing}")
                return
            # Expiry is checked against the block before, so this one could still have held it.
            if block.timestamp > sent.terms["expiration"]:
                yield from self._after_expiry(batch)
                return

    def _after_expiry(self, batch: Batch) -> Iterator[Step]:
        may_rebuild = not batch.withdrawn and len(batch.transactions) <= self._config.max_rebuilds
        # If this journal is an older copy, the run that signed it may have signed it again.
        run = batch.latest.terms.get("run", self._history.run)
        if run != self._history.run and len(batch.transactions) <= self._config.max_rebuilds:
            try:
                stray = self._strays.since(self._history.earlier_run(run))
            except NotYetKnown:
                return
            if stray:
                yield Settle(batch, State.UNKNOWN, error=f"its transaction expired, but {stray}")
                return
        fresh = time.time() - batch.created_at < REBUILD_WITHIN_SECONDS
        if may_rebuild and fresh and (transaction := self._rebuild(batch)):
            yield Replace(batch, transaction)
        elif batch.withdrawn:
            yield Settle(batch, State.DROPPED, error=f"{batch.withdrawn.in_words}, and expired")
        else:
            yield Settle(batch, State.DROPPED, error="the transaction expired without being mined")
