"""The account's nonces, from the node's counts checked against the journal."""

import time
from typing import NamedTuple

from signer.alerts import Kind, Trouble
from signer.batches import Batch
from signer.chain import NotPossible, NotYetKnown
from signer.config import EvmConfig
from signer.evm.node import Node
from signer.journal.history import History

MAX_AHEAD = 64  # geth keeps no more than this many waiting transactions of an account, by default
OUT_OF_REACH = 1_000_000
PENDING_PATIENCE = 10.0


class Counts(NamedTuple):
    mined: int
    pending: int | None  # None if the node gave none, or one that is not believed

    @property
    def pooled(self) -> int:
        """Every nonce below this is mined or in the node's pool."""
        return self.mined if self.pending is None else self.pending


def nonce_of(batch: Batch) -> int:
    """The nonce of an EVM batch that has been signed."""
    assert batch.nonce is not None
    return batch.nonce


class Nonces:
    def __init__(self, node: Node, config: EvmConfig, address: str, history: History) -> None:
        self._node = node
        self._config = config
        self._address = address
        self._history = history
        self._pending_seen_at = time.monotonic()
        self._confirmed = self._reported = 0
        self._rivals: set[int] = set()

    def mined(self) -> int:
        """The count of mined transactions. One far above the journal's is asked for again."""
        count = self._node.mined_count(self._address)
        if count > self._confirmed + MAX_AHEAD and count > self._ours(0) + MAX_AHEAD:
            again = self._node.count_at(self._address, self._node.head().number)
            count = min(count, self._node.mined_count(self._address) if again is None else again)
            self._confirmed = count
        return count

    def counts(self, mined: int | None = None) -> Counts:
        # The pool is asked first, so that what is mined in between is not taken to be waiting.
        pending = (
            self._node.pending_count(self._address) if self._config.use_pending_count else None
        )
        mined = self.mined() if mined is None else mined
        if pending is None or pending > max(mined, self._ours(mined)) + MAX_AHEAD:
            return Counts(mined, None)
        self._pending_seen_at = time.monotonic()
        return Counts(mined, max(mined, pending))

    def reach(self, mined: int) -> int:
        """The lowest nonce that is so far ahead of the account that it can never be mined."""
        last = self._history.next_nonce(0)
        return max(mined, last) + OUT_OF_REACH

    def next(self, counts: Counts) -> int:
        """The higher of two counts: a node may lag, and the journal misses other senders."""
        return max(counts.mined, self._ours(counts.mined))

    def note_outbid(self, nonce: int) -> None:
        """A node holds a dearer transaction with this nonce, which a count may not have shown."""
        if self._history.signed_once(nonce):
            self._rivals.add(nonce)

    def rivals(self) -> set[int]:
        return self._rivals & self._history.open_nonces()

    def blocker(self, counts: Counts) -> Trouble | None:
        """Set while a stranger's transaction waits. It may charge the payers that ours would."""
        nonce = self._history.first_unexplained(range(counts.mined, counts.pooled))
        if nonce is None:
            nonce = min((each for each in self.rivals() if each >= counts.mined), default=None)
        if nonce is None:
            return None
        cause = (
            f"a transaction that this signer did not sign is waiting with nonce {nonce} of"
            f" {self._address} on {self._config.network.name}, so no new batch is signed"
        )
        remedy = f"if it is never mined, replace it with `paycycle-signer outbid {nonce}`"
        return Trouble(Kind.FOREIGN_PENDING, cause, remedy)

    def foreign_use(self, counts: Counts) -> Trouble | None:
        """Set once for each time that the account has moved on without us."""
        if not 0 < self._ours(counts.mined) < counts.mined or counts.mined == self._reported:
            return None
        self._reported = counts.mined
        message = f"something else has sent transactions from {self._address}"
        return Trouble(Kind.FOREIGN_KEY_USE, message)

    def unexplained_since(self, position: int) -> str | None:
        # The queue is read first, since a transaction may leave it to be counted as pending.
        queued = [range(each, each + 1) for each in self._node.queued_nonces(self._address)]
        counts = self.counts()
        reach = self.reach(counts.mined)
        for nonces in (range(position, counts.pooled), *(r for r in queued if r.start < reach)):
            if (nonce := self._history.first_unexplained(nonces)) is not None:
                what = "something that is not in the journal"
                return f"{self._address} has used nonce {nonce} for {what}"
        if counts.pending is None:
            if time.monotonic() - self._pending_seen_at < PENDING_PATIENCE:
                raise NotYetKnown
            return f"no node says whether {self._address} has transactions waiting"
        # A node that is behind sees too little, and one more may be waiting behind those of ours.
        if counts.pending < max(position, self._ours(counts.mined)):
            raise NotYetKnown
        if self.rivals():  # until it is known which of the two took the nonce
            raise NotYetKnown
        if self._config.network.steady and self._node.endpoints.staleness():
            raise NotYetKnown
        return None

    def to_outbid(self, nonce: int | None) -> list[int]:
        """That nonce, or all that are unmined, in the way, and in no open batch."""
        counts, ours = self.counts(), self._history.open_nonces()
        within_reach = [each for each in ours if each < self.reach(counts.mined)]
        end = max(counts.pooled, *within_reach, counts.mined + (nonce is not None))
        first = max(counts.mined, self._history.next_nonce(0))
        if nonce is None:
            free = (each for each in range(first, end) if each not in ours)
            if found := [each for each, _ in zip(free, range(MAX_AHEAD), strict=False)]:
                return found
            raise NotPossible("no nonce of another sender is holding up this chain")
        if nonce < first:
            raise NotPossible(f"nonce {nonce} is already mined")
        if nonce in ours:
            raise NotPossible(f"nonce {nonce} belongs to an open batch; abandon that instead")
        if nonce >= end:
            raise NotPossible(f"nonce {nonce} holds up nothing; the next to be mined is {first}")
        return [nonce]

    def _ours(self, mined: int) -> int:
        return self._history.next_nonce(self.reach(mined))
