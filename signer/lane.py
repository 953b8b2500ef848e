"""What billing and tracking share for one chain. Lanes wait for nothing of each other's."""

import logging
import threading
import time
from collections.abc import Sequence

from signer import reasons
from signer.alerts import Alerts, Kind, Trouble
from signer.batches import Batch, Item
from signer.chain import Chain, Reverted
from signer.config import ChainConfig
from signer.contract import Contract
from signer.journal import Journal, Scope

log = logging.getLogger(__name__)

MAX_REQUESTS = 8
REDUCED_SECONDS = 86_400


class Lane:
    def __init__(
        self, chain_id: int, config: ChainConfig, contract: Contract, chain: Chain, journal: Journal
    ) -> None:
        self.chain_id = chain_id
        self.config = config
        self.contract = contract
        self.chain = chain
        self.journal = journal
        self.scope = Scope(
            account=f"{config.family}:{config.network_id}:{chain.address}",
            target=f"{config.contract}:{contract.call.encode([]).hex()}",
        )
        self.alerts = Alerts(chain_id)
        self.balance: int | None = None
        # Held from signing to broadcast, so that nonces reach the node in order.
        self.sending = threading.Lock()
        # A dead node can then hold only this lane's share of the server's threads.
        self.seats = threading.BoundedSemaphore(MAX_REQUESTS)
        self._has_code = False

    def batch_size(self) -> int:
        size = min(self.config.batch_size, self.chain.batch_limit())
        return min(size, self.journal.size_limit(self.chain_id) or size)

    def halve(self, too_many: int) -> None:
        size = min(self.batch_size(), max(1, too_many // 2))
        self.journal.limit_size(self.chain_id, size, time.time() + REDUCED_SECONDS)
        message = f"{too_many} items were too heavy for a transaction; taking {size} for a day"
        self.alerts.report(Trouble(Kind.BATCH_REDUCED, message))

    def require_contract(self) -> None:
        """A call to an address with no code succeeds, and would look like a charge."""
        if not self._has_code and not self.chain.code(self.contract.address):
            raise Trouble(Kind.NO_CONTRACT, f"there is no contract at {self.config.contract}")
        self._has_code = True

    def require_budget(self, cost: int) -> None:
        if self.config.daily_fee_budget is None:
            return
        fees, coins = self.journal.fees(self.chain_id), self.config.coins
        if fees.today + fees.committed + cost > self.config.units(self.config.daily_fee_budget):
            raise Trouble(
                Kind.BUDGET_SPENT,
                f"daily_fee_budget is {self.config.daily_fee_budget}: {coins(fees.today)} is spent,"
                f" {coins(fees.committed)} is committed, and this may cost {coins(cost)}",
            )

    def check_health(self) -> None:
        self.balance = self.chain.balance()
        self.require_contract()
        self.alerts.clear(Kind.NODE_DOWN, Kind.WRONG_NETWORK, Kind.NO_CONTRACT)
        if self.balance < self.config.units(self.config.low_balance):
            held = self.config.coins(self.balance)
            message = f"{self.chain.address} has only {held} left for fees; top it up"
            self.alerts.report(Trouble(Kind.LOW_BALANCE, message))
        else:
            self.alerts.clear(Kind.LOW_BALANCE)

    def simulate(self, items: Sequence[Item]) -> str | None:
        """Why the billing call would revert, or None if it would not."""
        data = self.contract.call.encode([item.pair for item in items])
        try:
            self.chain.read(self.contract.address, data)
        except Reverted as reverted:
            return reverted.reason
        return None

    def explain(self, item: Item, reason: str) -> str:
        return reasons.explain(self.chain, self.config, item, reason)

    def broadcast(self, batch: Batch) -> None:
        """Send the batch's newest transaction. It counts as sent whatever the node says."""
        try:
            self.chain.broadcast(batch.latest)
        except Trouble as trouble:
            self.alerts.report(trouble)
            if batch.error is None:
                batch.error = reasons.ours(str(trouble))
                self.journal.note_error(batch.request_id, batch.error)

    def log(self, message: str, batch: Batch, **fields: object) -> None:
        log.info(message, extra={"chain": self.chain_id, "request_id": batch.request_id, **fields})
