"""A lane is what billing and tracking share for one chain. No lane ever waits for another."""

import logging
import sqlite3
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from signer import reasons
from signer.alerts import Alerts, Kind, Trouble
from signer.batches import Batch, Item, State, Transaction, Withdrawal
from signer.chain import Chain, Reading, Reverted
from signer.config import ChainConfig
from signer.contract import Contract
from signer.journal import Journal, Scope
from signer.journal.history import History
from signer.reading.reader import Reader
from signer.rpc.endpoints import Stopping
from signer.sizing import BatchSize

log = logging.getLogger(__name__)

MAX_REQUESTS = 8


class Lane:
    def __init__(
        self,
        chain_id: int,
        config: ChainConfig,
        contract: Contract,
        chain: Chain,
        reader: Reader,
        history: History,
    ) -> None:
        self.chain_id = chain_id
        self.config = config
        self.contract = contract
        self.chain = chain
        self.reader = reader
        self.history = history
        self.journal: Journal = history.journal
        self.scope = Scope(history.account, f"{config.contract}:{contract.call.encode([]).hex()}")
        self.alerts = Alerts(chain_id)
        self.size = BatchSize(chain_id, config.batch_size, self.journal, self.alerts)
        self.reading: Reading | None = None
        self.check_wanted = threading.Event()  # asks the tracker to read the account again soon
        self.tracker_due = float("inf")  # by when the tracker should have been heard from again
        # Held from signing to broadcast, so that nonces reach the node in order.
        self.sending = threading.Lock()
        # Held inside `sending`, from writing the journal to the first broadcast. No signing
        # happens under it, so a slow key never holds up the tracker, which waits for this lock.
        self.announcing = threading.Lock()
        # A dead node can then hold only this lane's share of the server's threads.
        self.seats = threading.BoundedSemaphore(MAX_REQUESTS)
        self._has_code = False
        self._accepted: set[str] = set()
        self._sends: dict[str, int] = {}
        self._faults: dict[str, Kind] = {}  # of each batch's last broadcast

    def batch_size(self) -> int:
        return min(self.size.limit(), self.chain.batch_limit())

    def paused(self) -> Trouble | None:
        if (reason := self.journal.pause_reason(self.chain_id)) is None:
            return None
        cause = f"the operator has paused billing on {self.config.network.name}"
        remedy = f"run `paycycle-signer resume --chain {self.chain_id}` to go on"
        return Trouble(Kind.PAUSED, f"{cause}: {reason}" if reason else cause, remedy)

    def require_contract(self) -> None:
        """A call to an address with no code succeeds, and would look like a charge."""
        if not self._has_code and not self.chain.code(self.contract.address):
            where = f"{self.config.contract} on {self.config.network.name}"
            raise Trouble(Kind.NO_CONTRACT, f"there is no contract at {where}")
        self._has_code = True

    def require_budget(self, cost: int) -> None:
        if self.config.daily_fee_budget is None or cost <= 0:
            return
        fees, coins = self.journal.fees(self.chain_id), self.config.coins
        budget = self.config.units(self.config.daily_fee_budget)
        if fees.today + fees.committed + cost > budget:
            raise Trouble(
                Kind.BUDGET_SPENT,
                f"daily_fee_budget is {coins(budget)} on {self.config.network.name}:"
                f" {coins(fees.today)} is spent, {coins(fees.committed)} is committed, and this"
                f" may cost {coins(cost)}",
            )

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
        """Send the batch's newest transaction. It counts as sent whatever the node says.

        Each time it goes to the next URL, since a node may take it and pass it on to nobody.
        """
        turn = self._sends[batch.request_id] = self._sends.get(batch.request_id, -1) + 1
        try:
            if self.chain.broadcast(batch.latest, lambda: self._may_send(batch), turn):
                self._accepted.add(batch.request_id)
            self._faults.pop(batch.request_id, None)
        except Stopping:
            pass  # the next start sends it
        except Trouble as trouble:
            self._faults[batch.request_id] = trouble.kind
            self.alerts.report(trouble)
            if batch.error is None:
                batch.error = reasons.ours(str(trouble))
                with suppress(sqlite3.DatabaseError):  # the health check reports that
                    self.journal.note_error(batch.request_id, batch.error)

    def send_noop(self, request_id: str, noop: Transaction, why: Withdrawal | None = None) -> Batch:
        """Take a nonce that no batch holds. The caller holds `sending`."""
        batch = Batch(request_id, self.chain_id, State.PENDING, [], [noop], withdrawn=why)
        with self.announcing:
            self.journal.add(batch, self.scope)
            self.log("taking a nonce with a no-op", batch, nonce=noop.nonce, tx=noop.hash)
            self.broadcast(batch)
        return batch

    def _may_send(self, batch: Batch) -> bool:
        """A charge is never sent once it is withdrawn or out of date, whoever asks for it."""
        if batch.latest.noop:
            return True
        in_date = time.time() - batch.created_at <= self.config.valid_for_seconds
        return in_date and self.journal.may_charge(batch.request_id)

    def is_accepted(self, batch: Batch) -> bool:
        """Whether some node has taken it. Until a broadcast fails, that is assumed."""
        if batch.request_id in self._accepted or batch.request_id in self.chain.mined():
            return True
        # The last run may have died before sending it, and this one cannot even try.
        untried = batch.request_id not in self._sends and Kind.NODE_DOWN in self.alerts.active()
        return batch.error is None and not untried

    def broadcast_faults(self) -> set[Kind]:
        """Why unmined batches could not be sent when that was last tried."""
        names = {row["request_id"] for row in self.journal.open_summary(self.chain_id)}
        return {kind for name in names - self.chain.mined() if (kind := self._faults.get(name))}

    def closed(self, batch: Batch) -> None:
        self._sends.pop(batch.request_id, None)
        self._faults.pop(batch.request_id, None)
        self._accepted.discard(batch.request_id)
        self.check_wanted.set()

    def log(self, message: str, batch: Batch, **fields: object) -> None:
        log.info(message, extra={"chain": self.chain_id, "request_id": batch.request_id, **fields})
