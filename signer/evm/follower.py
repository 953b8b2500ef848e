"""What to do next about each open EVM batch. A batch keeps its nonce for life."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from signer.alerts import Kind, Trouble
from signer.batches import Batch, BlockRef, State
from signer.chain import Fill, Settle, Step
from signer.config import EvmConfig
from signer.evm.bidding import Bidder
from signer.evm.node import Header, Node
from signer.evm.nonces import MAX_AHEAD, Counts, Nonces, nonce_of
from signer.evm.outcomes import Outcomes
from signer.evm.proofs import Finality, Spenders
from signer.evm.reorgs import Reorgs
from signer.journal.history import History
from signer.keys import KeyTrouble
from signer.turns import Turns

MAX_GAP = 16  # a wider one is left to the operator


@dataclass
class Follower:
    config: EvmConfig
    node: Node
    history: History
    nonces: Nonces
    bidder: Bidder
    finality: Finality
    spenders: Spenders
    outcomes: Outcomes
    reorgs: Reorgs
    mined: frozenset[str] = frozenset()
    final_height: int = 0  # as it was when a batch was last found waiting for it
    _turns: Turns = field(default_factory=Turns)
    _unproven: set[str] = field(default_factory=set)
    # The lowest nonce found in a block that is not deep enough. Later ones are no deeper.
    _shallow_nonce: int | None = None

    def follow(self, batches: Sequence[Batch]) -> Iterator[Step]:
        self.bidder.keep_only({each.latest.hash for each in batches}, time.monotonic() - 60)
        self._unproven &= {each.request_id for each in batches}
        count = self.nonces.mined()
        in_order = sorted(batches, key=nonce_of)
        used = [batch for batch in in_order if nonce_of(batch) < count]
        self.mined = frozenset(batch.request_id for batch in used) - self._unproven
        # Look-ups come first, since broadcasts that fail get their URL paused.
        try:
            if used:
                head, self._shallow_nonce = self.finality.look(), None
                yield from self._turns.take(used, lambda batch: self._conclude(batch, head))
                self.finality.forget()
        except Trouble:
            yield from self._push(in_order, count)
            raise
        yield from self._push(in_order, count)

    def _push(self, batches: list[Batch], count: int) -> Iterator[Step]:
        """Resend, reprice or unblock the batches whose nonce has not been mined yet."""
        if not (waiting := [batch for batch in batches if nonce_of(batch) >= count]):
            return
        counts, contested = self.nonces.counts(count), _contested(batches)
        reach = self.nonces.reach(counts.mined)
        for batch in waiting:
            if nonce_of(batch) >= reach:
                yield self._out_of_reach(batch, counts)
        waiting = [batch for batch in waiting if nonce_of(batch) < reach]
        held_up = waiting and nonce_of(waiting[0]) > counts.mined
        if held_up and (undone := self.reorgs.undone(counts.mined)):
            yield from undone
            return
        yield from self._fill_gap(waiting, counts)
        for batch in waiting:
            if batch.request_id not in contested:
                pooled = None if counts.pending is None else nonce_of(batch) < counts.pending
                yield from self.bidder.push(
                    batch, first=nonce_of(batch) == counts.mined, pooled=pooled
                )

    def _out_of_reach(self, batch: Batch, counts: Counts) -> Step:
        """For a batch whose nonce came from a node's absurd count, and can never be mined."""
        what = f"nonce {batch.nonce} is out of reach, since the account is at {counts.mined}"
        if not batch.withdrawn:
            return Trouble(Kind.NONCE_GAP, what, f"abandon batch {batch.request_id}")
        error = f"{batch.withdrawn.in_words}; {what}"
        return Settle(batch, State.DROPPED, error=error, frees_nonce=True)

    def _fill_gap(self, waiting: list[Batch], counts: Counts) -> Iterator[Step]:
        after = next((batch for batch in waiting if nonce_of(batch) >= counts.pooled), None)
        if after is None or not self._waited(after.created_at):
            return
        gap = range(counts.pooled, nonce_of(after))
        # A nonce that a final batch took is never filled: what was mined there is sent again.
        if not gap or gap[0] < self.history.next_nonce(0) or gap[0] in self.history.open_nonces():
            return
        what = f"nonce {gap[0]} is unused and holds up batch {after.request_id}"
        if len(gap) > MAX_GAP:
            remedy = (
                f"{len(gap)} no-ops would fill the gap; `paycycle-signer outbid` sends them, up to"
                f" {MAX_AHEAD} at a time; if they are too many, `forget` the batches behind it"
            )
            yield Trouble(Kind.NONCE_GAP, what, remedy)
            return
        yield Trouble(Kind.NONCE_GAP, what)
        try:
            for nonce in gap:
                yield Fill(self.bidder.noop(nonce))
        except KeyTrouble as trouble:
            yield trouble

    def _conclude(self, batch: Batch, head: Header) -> Iterator[Step]:
        """The batch's nonce is used. Find out by what, and whether that is final."""
        if self._shallow_nonce is not None and nonce_of(batch) > self._shallow_nonce:
            return
        for transaction in reversed(batch.transactions):
            receipt = self.node.receipt(transaction.hash)
            if receipt is None:
                continue
            if self.finality.is_final(receipt.block):
                yield from self.outcomes.of_ours(batch, transaction, receipt)
                return
            if not self.finality.is_deep(receipt.block.number):
                self._shallow_nonce, self.final_height = nonce_of(batch), self.finality.height
                self._unproven.discard(batch.request_id)
                return
            # Deep enough but not canonical: a receipt left over from before a reorg.
        yield from self._conclude_without_receipt(batch, head)

    def _conclude_without_receipt(self, batch: Batch, head: Header) -> Iterator[Step]:
        nonce = nonce_of(batch)
        signed_at = min(each.terms["block"] for each in batch.transactions)
        found = self.spenders.of(nonce, signed_at, head)
        if found and found[1].hash not in {each.hash for each in batch.transactions}:
            block, spender = BlockRef(found[0].number, found[0].hash), found[1]
            what = f"nonce {nonce} was used by {spender.hash}, which this signer did not sign"
            if batch.items:  # a filler may well have been aimed at an old nonce of our own
                yield Trouble(Kind.FOREIGN_KEY_USE, what)
            if not self.finality.is_final(block):
                return
            receipt = self.node.receipt(spender.hash)
            if receipt and receipt.block == block:
                yield self.outcomes.of_foreign(batch, spender, receipt, what)
                return
        self.node.endpoints.rotate()
        if self._waited(batch.latest.signed_at):
            self._unproven.add(batch.request_id)
            message = f"nonce {nonce} of batch {batch.request_id} is used, but no node shows how"
            yield Trouble(Kind.UNPROVEN, message)

    def _waited(self, since: float) -> bool:
        return time.time() - since >= self.config.bump_after_seconds


def _contested(batches: Sequence[Batch]) -> set[str]:
    """Those that have to wait, because a reorg may yet revive a charge of the same payers."""
    revived = {pair for each in batches if each.repeats and each.withdrawn for pair in each.pairs}
    return {
        each.request_id
        for each in batches
        if revived and not each.withdrawn and not revived.isdisjoint(each.pairs)
    }
