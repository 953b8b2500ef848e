"""Follows one chain's open batches to finality.

Each round starts from the journal and the node alone, so a restart needs no recovery of its own.
"""

import logging
import threading
import time
import uuid

from signer import reasons
from signer.alerts import Kind, Trouble
from signer.batches import Batch, Result, State
from signer.chain import Fill, Replace, Resend, Settle, Step
from signer.lane import Lane

log = logging.getLogger(__name__)

POLLS_PER_HEALTH_CHECK = 15
# These describe the present, so a round that does not see one ends it.
_OF_THE_ROUND = {Kind.STUCK, Kind.UNPROVEN, Kind.NONCE_GAP, Kind.INTERNAL_ERROR}


class Tracker:
    def __init__(self, lane: Lane, poll_seconds: float) -> None:
        self._lane = lane
        self._poll_seconds = poll_seconds
        self._health_due = 0.0

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self.round()
            stop.wait(self._poll_seconds)

    def round(self) -> None:
        lane = self._lane
        try:
            self._follow()
            if time.monotonic() >= self._health_due:
                lane.check_health()
                self._health_due = time.monotonic() + self._poll_seconds * POLLS_PER_HEALTH_CHECK
        except Trouble as trouble:
            lane.alerts.report(trouble)
            self._health_due = 0
        except Exception as error:  # the thread has to outlive a full disk or a bug
            if Kind.INTERNAL_ERROR not in lane.alerts.active():
                log.exception("tracking failed", extra={"chain": lane.chain_id})
            message = f"tracking failed with {type(error).__name__}; see the log"
            lane.alerts.report(Trouble(Kind.INTERNAL_ERROR, message))

    def _follow(self) -> None:
        lane = self._lane
        with lane.sending:  # so that a batch is not resent before its first broadcast
            batches = lane.journal.open_batches(lane.chain_id)
        seen = set()
        for step in lane.chain.follow(batches) if batches else ():
            try:
                self._take(step)
            except Trouble as trouble:  # such as a token that cannot be read; the rest go on
                lane.alerts.report(trouble)
            if isinstance(step, Trouble):
                seen.add(step.kind)
        overdue = time.time() - lane.config.stuck_after_seconds
        if late := [b for b in batches if b.state is State.PENDING and b.created_at < overdue]:
            message = f"{len(late)} overdue, the oldest being batch {late[0].request_id}"
            lane.alerts.report(Trouble(Kind.STUCK, message))
            seen.add(Kind.STUCK)
        lane.alerts.clear(*_OF_THE_ROUND - seen)

    def _take(self, step: Step) -> None:
        lane = self._lane
        match step:
            case Trouble():
                lane.alerts.report(step)
            case Settle():
                self._settle(step)
            case Resend(batch):
                lane.broadcast(batch)
            case Replace():
                self._replace(step)
            case Fill(noop):
                batch = Batch(f"fill-{uuid.uuid4()}", lane.chain_id, State.PENDING, [], [noop])
                lane.journal.add(batch, lane.scope)
                lane.log("filling a nonce", batch, nonce=noop.nonce, tx=noop.hash)
                lane.broadcast(batch)

    def _replace(self, step: Replace) -> None:
        lane, (batch, transaction) = self._lane, step
        try:
            with lane.journal.transaction():
                if not transaction.noop:  # a spent budget must not block the way out
                    if lane.journal.is_abandoned(batch.request_id):  # since this round began
                        return
                    lane.require_budget(transaction.max_cost - batch.latest.max_cost)
                lane.journal.add_transaction(batch.request_id, transaction)
        except Trouble as trouble:
            lane.alerts.report(trouble)
        else:
            batch.transactions.append(transaction)
            lane.log("transaction replaced", batch, tx=transaction.hash, noop=transaction.noop)
        lane.broadcast(batch)

    def _settle(self, outcome: Settle) -> None:
        lane, batch = self._lane, outcome.batch
        items = batch.pending
        for item in items:
            verdict = outcome.verdicts.get(item.pair)
            if outcome.state is not State.CONFIRMED:
                item.close(Result.FAILED, f"the batch was {outcome.state}")
            elif verdict is None:
                item.close(Result.UNKNOWN)
            elif verdict.charged:
                item.close(Result.CHARGED)
            else:
                item.close(Result.FAILED, lane.explain(item, verdict.reason))
        batch.state, batch.mined_hash, batch.fee_paid = (
            outcome.state,
            outcome.mined_hash,
            outcome.fee,
        )
        if outcome.error:
            first = f"; first error: {batch.error}" if batch.error else ""
            batch.error = reasons.ours(outcome.error + first)
        else:
            batch.error = None
        with lane.journal.transaction():
            if outcome.too_heavy:
                lane.halve(len(items))
            lane.journal.settle(batch)
        lane.log("batch settled", batch, state=batch.state, tx=batch.tx_hash, fee=outcome.fee)
        self._health_due = 0
        if batch.state is State.CONFIRMED:
            lane.alerts.clear(Kind.BROADCAST_REFUSED, Kind.NO_FUNDS, Kind.FEE_CAP)
        elif items:
            message = f"batch {batch.request_id} was {batch.state}: {batch.error}"
            lane.alerts.report(Trouble(Kind.BATCH_FAILED, message))
