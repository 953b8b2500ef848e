"""Conditions that need an operator, shown by `status` and `/metrics`."""

import logging
import threading
import time
from collections.abc import Iterable
from enum import StrEnum

log = logging.getLogger(__name__)

LAPSE_SECONDS = 3600


class Kind(StrEnum):
    NODE_DOWN = "node_down"
    WRONG_NETWORK = "wrong_network"
    NO_CONTRACT = "no_contract"
    LOW_BALANCE = "low_balance"
    NO_FUNDS = "no_funds"
    FEE_CAP = "fee_cap"
    BUDGET_SPENT = "budget_spent"
    CALL_REFUSED = "call_refused"
    BROADCAST_REFUSED = "broadcast_refused"
    STUCK = "stuck"
    UNPROVEN = "unproven"
    NONCE_GAP = "nonce_gap"
    FOREIGN_KEY_USE = "foreign_key_use"
    BATCH_FAILED = "batch_failed"
    GAS_STARVED = "gas_starved"
    BATCH_REDUCED = "batch_reduced"
    INTERNAL_ERROR = "internal_error"
    NODE_BEHIND = "node_behind"
    NODE_STALE = "node_stale"
    FINALITY_STALLED = "finality_stalled"
    FOREIGN_PENDING = "foreign_pending"
    REORG = "reorg"
    BURNING_TRX = "burning_trx"
    NO_ENERGY = "no_energy"
    NO_PERMISSION = "no_permission"
    PAUSED = "paused"
    JOURNAL_UNWRITABLE = "journal_unwritable"
    TRACKER_LATE = "tracker_late"
    KEY_UNAVAILABLE = "key_unavailable"
    WRONG_KEY = "wrong_key"


# These need a look, but billing goes on in spite of them.
ADVISORY = frozenset(
    {
        Kind.LOW_BALANCE,
        Kind.FOREIGN_KEY_USE,
        Kind.BATCH_FAILED,
        Kind.GAS_STARVED,
        Kind.BATCH_REDUCED,
        Kind.NODE_BEHIND,
        Kind.REORG,
        Kind.BURNING_TRX,
    }
)


class Trouble(Exception):
    """A fault on our side or the node's, never a payer's. The message holds no secret."""

    def __init__(self, kind: Kind, cause: str, remedy: str | None = None) -> None:
        super().__init__(f"{cause}; {remedy}" if remedy else cause)
        self.kind, self.cause, self.remedy = kind, cause, remedy


class Busy(Exception):
    """Nothing was done, and the same request may succeed later."""


class Alerts:
    """One chain's alerts. Each lasts until it is cleared, or for an hour after it was last seen."""

    def __init__(self, chain_id: int) -> None:
        self._chain_id = chain_id
        self._lock = threading.Lock()
        self._seen: dict[Kind, tuple[str, float]] = {}

    def report(self, trouble: Trouble) -> None:
        if trouble.kind not in self.active():
            log.warning(str(trouble), extra={"chain": self._chain_id, "alert": trouble.kind})
        with self._lock:
            self._seen[trouble.kind] = (str(trouble), time.monotonic())

    def clear(self, *kinds: Kind) -> None:
        with self._lock:
            cleared = [kind for kind in kinds if self._seen.pop(kind, None)]
        for kind in cleared:
            log.info("alert cleared", extra={"chain": self._chain_id, "alert": kind})

    def replace(self, kinds: set[Kind], found: Iterable[Trouble | None]) -> None:
        """Report what a check has found, and clear the other kinds that it looks for."""
        troubles = [each for each in found if each]
        for trouble in troubles:
            self.report(trouble)
        self.clear(*kinds - {each.kind for each in troubles})

    def active(self) -> dict[Kind, str]:
        since = time.monotonic() - LAPSE_SECONDS
        with self._lock:
            return {kind: text for kind, (text, seen) in self._seen.items() if seen > since}
