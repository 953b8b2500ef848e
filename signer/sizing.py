"""How many items a batch may hold. The limit falls after a failure, and grows back."""

import time

from signer.alerts import Alerts, Kind, Trouble
from signer.journal import Journal

REDUCED_SECONDS = 3600
PASSES_TO_GROW = 3


class BatchSize:
    def __init__(self, chain_id: int, configured: int, journal: Journal, alerts: Alerts) -> None:
        self._chain_id = chain_id
        self._configured = configured
        self._journal = journal
        self._alerts = alerts
        self._passes = 0
        self._burned = (0, float("-inf"))  # a size that failed on chain, and when

    def limit(self) -> int:
        return min(self._configured, self._journal.size_limit(self._chain_id) or self._configured)

    def halve(self, too_many: int, *, on_chain: bool) -> None:
        size, self._passes = min(self.limit(), max(1, too_many // 2)), 0
        self._journal.limit_size(self._chain_id, size, time.time() + REDUCED_SECONDS)
        if on_chain:
            self._burned = (too_many, time.monotonic())
        message = f"{too_many} items were too heavy for a transaction; taking {size} for now"
        self._alerts.report(Trouble(Kind.BATCH_REDUCED, message))

    def passed(self, items: int) -> None:
        """A batch of this size has been simulated and signed."""
        limit = self.limit()
        if limit == self._configured or items < limit:
            return
        self._passes += 1
        if self._passes < PASSES_TO_GROW:
            return
        size, self._passes = min(2 * limit, self._configured), 0
        # Trying a size costs nothing in a simulation, but a timeout on chain burns the fee limit.
        burned, at = self._burned
        if time.monotonic() - at < REDUCED_SECONDS:
            size = max(limit, min(size, burned * 3 // 4))
        self._journal.limit_size(self._chain_id, size, time.time() + REDUCED_SECONDS)
        if size == self._configured:
            self._alerts.clear(Kind.BATCH_REDUCED)
