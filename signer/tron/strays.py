"""Looking for billing calls from our account that the journal does not hold.

After a restart the journal may be an older copy. TRON has no nonce whose count would show what was
sent since. So the solid blocks are read, until all that an earlier run could have signed expires.
"""

import threading
import time
from dataclasses import dataclass

from signer.addresses import TRON
from signer.chain import NotYetKnown
from signer.config import TronConfig
from signer.journal.history import EarlierRun, History
from signer.tron import replies
from signer.tron.node import Node
from signer.tron.replies import Block

SECONDS_PER_TURN = 2.0
FORK_DEPTH = 20
# How far past the journal's last write the search goes. That covers a request's timeout, the
# rebuilds and an expiry. Both limits must have passed, since a test chain keeps its own time.
WINDOW_SECONDS, WINDOW_BLOCKS = 1800, 600


@dataclass
class _Scan:
    next_block: int
    done: bool = False
    found: str | None = None


class Strays:
    def __init__(self, config: TronConfig, node: Node, history: History, owner: bytes) -> None:
        self._config = config
        self._node = node
        self._history = history
        self._call = (owner, TRON.parse(config.contract))
        self._started = time.time()
        self._horizon: float | None = None
        self._scans: dict[EarlierRun, _Scan] = {}
        self._lock = threading.Lock()

    def note_head(self, head: Block) -> None:
        if self._horizon is None:
            self._horizon = max(head.seconds, self._started) + self._config.expiry_seconds

    def since(self, run: EarlierRun) -> str | None:
        """What was found, in words. Each call reads on for a moment, or raises `NotYetKnown`."""
        if run.position is None:
            return "the journal does not say which blocks to search for other billing calls"
        if not self._lock.acquire(blocking=False):
            raise NotYetKnown
        try:
            scan = self._scans.setdefault(run, _Scan(max(1, run.position - FORK_DEPTH)))
            if not scan.done:
                self._read_on(scan, run.position + WINDOW_BLOCKS, run.ended_at + WINDOW_SECONDS)
            return scan.found
        finally:
            self._lock.release()

    def _read_on(self, scan: _Scan, last_block: int, last_second: float) -> None:
        if self._horizon is None:
            self.note_head(self._node.head())
        assert self._horizon
        deadline, solid = time.monotonic() + SECONDS_PER_TURN, self._node.solid_head()
        while not scan.done:
            if scan.next_block > solid.number or time.monotonic() > deadline:
                raise NotYetKnown
            if (block := self._node.solid_block(scan.next_block)) is None:
                self._node.endpoints.rotate()
                raise NotYetKnown
            scan.found = self._stray_in(block)
            past_window = block.number > last_block and block.seconds > last_second
            scan.done = bool(scan.found) or past_window or block.seconds > self._horizon
            scan.next_block += 1

    def _stray_in(self, block: Block) -> str | None:
        for txid, transaction in block.transactions.items():
            try:
                ours = replies.past_call(transaction)[:2] == self._call
            except (LookupError, TypeError, ValueError):
                continue  # a kind of transaction that calls no contract
            if ours and not self._history.holds(txid):
                return f"the account has sent the billing call {txid}, which is not in the journal"
        return None
