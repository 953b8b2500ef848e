"""What to do next about each open TRON batch.

TRON has no nonce to keep two versions of a batch from both being mined. So a batch is signed
again, or given up, only once the solid blocks show that its last transaction never can be.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache

from signer.alerts import Kind, Trouble
from signer.batches import Batch, State, Transaction
from signer.chain import Replace, Resend, Settle, Step
from signer.config import TronConfig
from signer.contract import Contract
from signer.tron.node import Block, Info, Node
from signer.turns import Turns

SCAN_PER_ROUND = 100
# After a longer outage the merchant should decide again who is still to be charged.
REBUILD_WITHIN_SECONDS = 900


class Follower:
    def __init__(
        self,
        config: TronConfig,
        contract: Contract,
        node: Node,
        rebuild: Callable[[Batch], Transaction | None],
    ) -> None:
        self._config = config
        self._contract = contract
        self._node = node
        self._rebuild = rebuild
        self._turns = Turns()
        self._next_block: dict[str, int] = {}

    def follow(self, batches: Sequence[Batch]) -> Iterator[Step]:
        live = {batch.latest.hash for batch in batches}
        self._next_block = {txid: n for txid, n in self._next_block.items() if txid in live}
        solid = cache(self._node.solid_head)  # a whole block, so at most once a round
        yield from self._turns.take(batches, lambda batch: self._look(batch, solid))
        overdue = time.time() - self._config.stuck_after_seconds
        if any(batch.state is State.PENDING and batch.created_at < overdue for batch in batches):
            self._node.endpoints.rotate()

    def _look(self, batch: Batch, solid: Callable[[], Block]) -> Iterator[Step]:
        sent = batch.latest
        if info := self._node.info(sent.hash, solid=True):
            yield self._settle(batch, info)
        elif solid().timestamp > sent.terms["expiration"]:
            yield from self._expire(batch, solid())
        elif not batch.abandoned and not self._node.info(sent.hash, solid=False):
            yield Resend(batch)

    def _settle(self, batch: Batch, info: Info) -> Settle:
        txid = batch.latest.hash
        if info.result == "SUCCESS":
            verdicts = self._contract.judge(batch.pairs, info.logs)
            return Settle(batch, State.CONFIRMED, txid, info.fee, verdicts)
        error = f"the transaction failed with {self._node.endpoints.clean(info.result)}"
        if reason := self._contract.reverts.reason(info.output):
            error += f": {reason}"
        too_heavy = info.result == "OUT_OF_TIME"
        return Settle(batch, State.REVERTED, txid, info.fee, error=error, too_heavy=too_heavy)

    def _expire(self, batch: Batch, solid: Block) -> Iterator[Step]:
        """An empty look-up may come from a node that lags or keeps no history. Blocks cannot."""
        sent = batch.latest
        start = self._next_block.get(sent.hash, sent.terms["ref_block"] + 1)
        for number in range(start, min(start + SCAN_PER_ROUND, solid.number + 1)):
            self._next_block[sent.hash] = number
            block = self._node.solid_block(number)
            if block is None or sent.hash in block.transaction_ids:
                self._node.endpoints.rotate()
                if self._node.info(sent.hash, solid=True) is None:
                    missing = "its result" if block else f"solid block {number}"
                    yield Trouble(Kind.UNPROVEN, f"batch {batch.request_id} waits for {missing}")
                return
            # Expiry is checked against the block before, so this one could still have held it.
            if block.timestamp > sent.terms["expiration"]:
                yield self._after_expiry(batch)
                return

    def _after_expiry(self, batch: Batch) -> Step:
        if batch.abandoned:
            return Settle(batch, State.DROPPED, error="abandoned by the operator, and expired")
        fresh = time.time() - batch.created_at < REBUILD_WITHIN_SECONDS
        may_rebuild = fresh and len(batch.transactions) <= self._config.max_rebuilds
        if may_rebuild and (transaction := self._rebuild(batch)):
            return Replace(batch, transaction)
        return Settle(batch, State.DROPPED, error="the transaction expired without being mined")
