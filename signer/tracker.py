"""Follows one chain's open batches to finality.

Each round starts from the journal and the node alone, so a restart needs no recovery of its own.
"""

import logging
import sqlite3
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress

from signer import health, settling
from signer.alerts import Kind, Trouble
from signer.batches import Batch, State, Withdrawal
from signer.chain import Fill, Redo, Replace, Resend, Settle, Step, TooLarge
from signer.config import Config
from signer.lane import MAX_REQUESTS, Lane
from signer.rpc.endpoints import Stopping

log = logging.getLogger(__name__)

POLLS_PER_HEALTH_CHECK = 15
LATE_AFTER_SECONDS = 30
JOURNAL_PROBE_SECONDS = 30
PRUNE_EVERY_SECONDS = 3600
# Finalized blocks trail by a quarter of an hour on Ethereum, and by more on its rollups.
FINALIZED_PATIENCE = 6
# These describe the present, so a round that does not see one ends it.
_OF_THE_ROUND = {Kind.STUCK, Kind.UNPROVEN, Kind.NONCE_GAP, Kind.FINALITY_STALLED}


class Tracker:
    def __init__(self, lane: Lane, config: Config) -> None:
        self._lane = lane
        self._poll_seconds = config.poll_seconds
        self._keep_seconds = max(config.keep_days * 86_400, config.repeat_guard_seconds)
        self._health_due = self._pruning_due = 0.0
        self._mined_since: dict[str, float] = {}
        self._final_height = 0
        slowest_call = 3 * lane.config.rpc_timeout_seconds * len(lane.config.rpc_urls)
        self._late_after = max(LATE_AFTER_SECONDS, 5 * config.poll_seconds) + slowest_call
        if lane.config.key:  # a no-op may wait for every request's signature, a check, and its own
            self._late_after += (MAX_REQUESTS + 2) * lane.config.key_timeout_seconds

    def run(self, stop: threading.Event) -> None:
        with suppress(Stopping):
            while not stop.is_set():
                self.round()
                stop.wait(self._poll_seconds)

    def round(self) -> None:
        lane = self._lane
        lane.journal.write_problem(JOURNAL_PROBE_SECONDS)
        followed = self._attempt(self._follow)
        if lane.check_wanted.is_set() or time.monotonic() >= self._health_due:
            lane.check_wanted.clear()
            if self._attempt(lambda: self._check_health(followed)) and followed:
                lane.alerts.clear(Kind.INTERNAL_ERROR)
                self._health_due = time.monotonic() + self._poll_seconds * POLLS_PER_HEALTH_CHECK

    def _attempt(self, work: Callable[[], None]) -> bool:
        lane = self._lane
        self._beat()
        try:
            work()
        except Trouble as trouble:
            lane.alerts.report(trouble)
        except Stopping:
            raise
        except Exception as error:  # the thread has to outlive a full disk or a bug
            if not (isinstance(error, sqlite3.DatabaseError) and lane.journal.failure):
                if Kind.INTERNAL_ERROR not in lane.alerts.active():
                    log.exception("tracking failed", extra={"chain": lane.chain_id})
                message = f"tracking failed with {type(error).__name__}; see the log"
                lane.alerts.report(Trouble(Kind.INTERNAL_ERROR, message))
        else:
            return True
        self._health_due = 0
        return False

    def _beat(self) -> None:
        self._lane.tracker_due = time.monotonic() + self._late_after

    def _check_health(self, followed: bool) -> None:
        lane = self._lane
        lane.journal.note_position(lane.scope.account, health.check(lane).position)
        self._take_all(lane.chain.review())
        if followed and Kind.NODE_DOWN in lane.alerts.active().keys() - lane.broadcast_faults():
            lane.chain.probe()  # it may fail only on a call that nothing above has made
            lane.alerts.clear(Kind.NODE_DOWN)
        # By the chain's clock as well as the host's, since pruning cannot be undone.
        if time.monotonic() >= self._pruning_due:
            now = min(time.time(), lane.chain.endpoints.head().seconds)
            if not lane.journal.prune(now - self._keep_seconds):
                self._pruning_due = time.monotonic() + PRUNE_EVERY_SECONDS

    def _follow(self) -> None:
        lane = self._lane
        with lane.announcing:  # so that a batch is not resent before its first broadcast
            batches = lane.journal.open_batches(lane.chain_id)
        for batch in batches:
            if (
                batch.is_overdue(lane.config.valid_for_seconds)
                and batch.items
                and not batch.withdrawn
            ):
                lane.journal.withdraw(batch.request_id, Withdrawal.EXPIRY)
                batch.withdrawn = Withdrawal.EXPIRY
                lane.log("batch out of date", batch)
        mined = lane.chain.mined()
        try:
            seen = self._take_all(lane.chain.follow(batches) if batches else ())
        finally:
            late = self._take_all(self._lateness(batches))
        lane.alerts.clear(*_OF_THE_ROUND - seen - late)
        if lane.chain.mined() - mined:
            lane.alerts.clear(*{Kind.BROADCAST_REFUSED} - lane.broadcast_faults())

    def _lateness(self, batches: Sequence[Batch]) -> Iterator[Trouble]:
        """A mined batch is not late while finality comes nearer."""
        config, now, mined = self._lane.config, time.monotonic(), self._lane.chain.mined()
        still_open = [batch for batch in batches if batch.state is State.PENDING]
        names = [batch.request_id for batch in still_open]
        if (height := self._lane.chain.final_height()) > self._final_height:
            self._final_height, self._mined_since = height, {}
        self._mined_since = {
            each: self._mined_since.get(each, now) for each in names if each in mined
        }
        patience = config.stuck_after_seconds
        overdue = [b for b in still_open if b.is_overdue(patience) and b.request_id not in mined]
        if overdue:
            message = f"{len(overdue)} overdue, the oldest being batch {overdue[0].request_id}"
            yield Trouble(Kind.STUCK, message)
        if config.family == "evm" and config.confirmations is None:
            patience *= FINALIZED_PATIENCE
        stalled = [name for name, since in self._mined_since.items() if now - since > patience]
        if stalled:
            cause = (
                f"batch {stalled[0]} is mined on {config.network.name}, but does not become final"
            )
            remedy = "check the node; if this chain finalizes no blocks, set confirmations"
            yield Trouble(Kind.FINALITY_STALLED, cause, remedy)
        if overdue or stalled:
            self._lane.chain.endpoints.rotate()

    def _take_all(self, steps: Iterable[Step]) -> set[Kind]:
        """Returns the kinds of trouble that were among them."""
        seen = set()
        for step in steps:
            self._beat()
            try:
                self._take(step)
            except Trouble as trouble:  # such as a token that cannot be read; the rest go on
                self._lane.alerts.report(trouble)
            if isinstance(step, Trouble):
                seen.add(step.kind)
        return seen

    def _take(self, step: Step) -> None:
        lane = self._lane
        match step:
            case Trouble():
                lane.alerts.report(step)
            case Settle():
                settling.settle(lane, step)
            case Redo(batch):
                settling.redo(lane, batch)
            case Resend(batch):
                lane.broadcast(batch)
            case Replace():
                self._replace(step)
            case TooLarge(batch):
                with lane.journal.transaction():
                    lane.journal.withdraw(batch.request_id, Withdrawal.SIZE)
                    lane.size.halve(len(batch.pairs), on_chain=True)
            case Fill(noop):
                with lane.sending:
                    if noop.nonce not in lane.history.open_nonces():  # the operator may be quicker
                        lane.require_budget(noop.max_cost)
                        lane.send_noop(f"fill-{uuid.uuid4()}", noop)

    def _replace(self, step: Replace) -> None:
        lane, (batch, transaction) = self._lane, step
        try:
            with lane.journal.transaction():
                if not transaction.noop:  # a spent budget must not block the way out
                    if not lane.journal.may_charge(batch.request_id):  # since this round began
                        return
                    dearest = max(each.max_cost for each in batch.transactions)
                    lane.require_budget(transaction.max_cost - dearest)
                lane.journal.add_transaction(batch.request_id, transaction)
        except Trouble as trouble:
            lane.alerts.report(trouble)
        else:
            batch.transactions.append(transaction)
            lane.log("transaction replaced", batch, tx=transaction.hash, noop=transaction.noop)
        lane.broadcast(batch)
