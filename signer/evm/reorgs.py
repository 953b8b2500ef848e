"""Noticing that a reorg has undone batches which were final."""

import time

from signer.alerts import Kind, Trouble
from signer.batches import Batch, State
from signer.chain import Redo
from signer.evm.node import Node
from signer.evm.nonces import nonce_of
from signer.journal.history import History

PATIENCE_POLLS = 5
MAX_PER_ROUND = 64


class Reorgs:
    """Nonces are mined in order, so while the last final batch stands, all before it do."""

    def __init__(self, node: Node, history: History, poll_seconds: float, steady: bool) -> None:
        self._steady = steady
        self._node = node
        self._history = history
        self._patience = PATIENCE_POLLS * poll_seconds
        self._short_since: float | None = None

    def undone(self, mined: int) -> list[Redo]:
        """Lowest nonce first. `mined` is the account's count of mined transactions."""
        batch = self._history.last_settled()
        # A count that has fallen may only come from a node that is a block or two behind.
        if batch is None or nonce_of(batch) < mined:
            self._short_since = None
        elif self._short_since is None:
            self._short_since = time.monotonic()
        lasting = self._short_since and time.monotonic() - self._short_since >= self._patience
        if lasting and self._steady and self._node.endpoints.staleness():
            lasting = False  # the node is catching up, and has yet to reach those blocks
        found: list[Redo] = []
        while batch and not batch.pruned and len(found) < MAX_PER_ROUND:
            stands = self._stands(batch)
            if stands or (stands is None and not (lasting and nonce_of(batch) >= mined)):
                break
            found.append(Redo(batch))
            batch = self._history.last_settled(below=nonce_of(batch))
        return found[::-1]

    def require_none(self, mined: int) -> None:
        """Before signing: a batch that was given up may be back, with the same payers in it."""
        batch = self._history.last_settled()
        if batch is None or batch.pruned:
            return
        stands = self._stands(batch)
        given_up = batch.state is not State.CONFIRMED
        if stands is False or (stands is None and given_up and nonce_of(batch) >= mined):
            message = f"the node no longer shows the block that settled batch {batch.request_id}"
            raise Trouble(Kind.REORG, message, "billing goes on once that batch is looked at again")

    def _stands(self, batch: Batch) -> bool | None:
        """None if the node has no block at that height, or the journal never knew it."""
        header = self._node.header(batch.block.number) if batch.block else None
        return header.hash == batch.block.hash if header and batch.block else None
