"""From a request to a broadcast: simulate, leave out what would fail, journal, send."""

import time
import uuid
from typing import NamedTuple

from signer import isolation, reasons
from signer.alerts import Busy, Kind, Trouble
from signer.batches import Batch, Item, Result, State
from signer.chain import Draft, FewerFit, Reverted, TooHeavy
from signer.lane import Lane

# The chain moves while we simulate, so what is left of a batch may fail in its turn.
MAX_ROUNDS = 4
SHARED_HEAD_SECONDS = 1.0  # a simulation may go by a head that another request has just read
_ENDED_BY_SIGNING = (
    Kind.NO_FUNDS,
    Kind.NO_ENERGY,
    Kind.FEE_CAP,
    Kind.BUDGET_SPENT,
    Kind.FOREIGN_PENDING,
)


class Request(NamedTuple):
    request_id: str | None
    chain_id: int
    items: list[Item]
    journal_id: str | None = None  # the run of the signer that the caller meant it for


class _Guard(NamedTuple):
    since: float
    has_id: bool


class Conflict(Exception):
    """The request ID is already taken by `batch`."""

    def __init__(self, message: str, batch: Batch) -> None:
        super().__init__(message)
        self.batch = batch


class TooManyItems(Exception):
    def __init__(self, count: int, batch_size: int) -> None:
        super().__init__(f"the batch has {count} items, and the most is {batch_size}")
        self.batch_size = batch_size


def replay(request: Request, earlier: Batch) -> Batch:
    """The answer to a request whose ID the journal already holds."""
    if earlier.state is State.VOIDED:
        raise Conflict("this requestId was voided", earlier)
    if earlier.pruned:
        raise Conflict("this requestId was used long ago", earlier)
    same_items = {item.pair for item in earlier.items} == {item.pair for item in request.items}
    if earlier.chain_id != request.chain_id or not same_items:
        raise Conflict("this requestId was used for other items", earlier)
    return earlier


def bill(lane: Lane, request: Request, repeat_guard_seconds: float) -> Batch:
    request_id = request.request_id or f"auto-{uuid.uuid4()}"
    batch = Batch(request_id, lane.chain_id, State.PENDING, request.items)
    # Without a request ID a retry looks like a new request, so recently charged items are skipped.
    guard = _Guard(time.time() - repeat_guard_seconds, bool(request.request_id))
    _require_same_run(lane, request)
    _require_running(lane)
    if len(batch.items) > lane.batch_size():
        return _refuse_size(lane, request, lane.batch_size())
    if not lane.seats.acquire(blocking=False):
        raise Busy("too many requests are waiting for this chain")
    try:
        _skip_taken(lane, batch, guard)
        draft = _rehearse(lane, batch)
        with lane.sending:  # no other batch of this chain is added until it is let go
            if earlier := lane.journal.find(request_id):
                return replay(request, earlier)
            _skip_taken(lane, batch, guard)
            _sign(lane, batch, draft)
            # Voiding and signing both store the request's ID in a journal transaction, so a
            # request is either voided or sent, never both. If the void comes first, the signed
            # bytes are thrown away.
            with lane.announcing:
                with lane.journal.transaction():
                    if earlier := lane.journal.find(request_id):
                        return replay(request, earlier)
                    _require_running(lane)
                    lane.journal.add(batch, lane.scope)
                    lane.size.passed(len(batch.pending))
                if batch.transactions:
                    lane.broadcast(batch)
    except FewerFit as fewer:
        return _refuse_size(lane, request, fewer.count)
    except TooHeavy:
        if len(batch.pending) == 1:
            message = "even one item is too heavy for the node to simulate"
            lane.alerts.report(Trouble(Kind.CALL_REFUSED, message, "use a faster node"))
            raise Busy(message) from None
        lane.size.halve(len(batch.pending), on_chain=False)
        return _refuse_size(lane, request, lane.batch_size())
    except Trouble as trouble:
        if trouble.kind is not Kind.PAUSED:
            lane.alerts.report(trouble)
        lane.check_wanted.set()
        raise
    finally:
        lane.seats.release()
    sent = len(batch.pending)
    lane.log("batch accepted", batch, sent=sent, skipped=len(batch.items) - sent, tx=batch.tx_hash)
    return batch


def _require_same_run(lane: Lane, request: Request) -> None:
    """A request from before a restart may have been voided, in a journal that is now lost."""
    mark = lane.journal.mark
    if request.journal_id and mark and request.journal_id != mark.run_id:
        raise Busy("the signer has restarted since this request was made")


def _require_running(lane: Lane) -> None:
    if paused := lane.paused():
        raise paused


def _refuse_size(lane: Lane, request: Request, limit: int) -> Batch:
    # A reduced limit rises again, and a late copy of this request must be refused then too.
    if request.request_id and len(request.items) <= lane.config.batch_size:
        holder = lane.journal.void(request.request_id)
        if holder.state is not State.VOIDED:
            return replay(request, holder)
    raise TooManyItems(len(request.items), limit)


def _skip_taken(lane: Lane, batch: Batch, guard: _Guard) -> None:
    taken = lane.journal.taken(lane.chain_id, batch.pairs, guard.since, only_redone=guard.has_id)
    for item in batch.pending:
        if result := taken.get(item.pair):
            in_flight = result is Result.PENDING
            item.close(Result.SKIPPED, reasons.IN_FLIGHT if in_flight else reasons.JUST_CHARGED)


def _rehearse(lane: Lane, batch: Batch) -> Draft | None:
    """Skip items until the rest pass. A healthy batch is executed once."""
    endpoints, compared = lane.chain.endpoints, False
    for _ in range(MAX_ROUNDS):
        if not batch.pending:
            return None
        demotions, since = endpoints.demotions, time.monotonic() - SHARED_HEAD_SECONDS
        lane.require_contract()
        try:
            draft = lane.chain.prepare(batch.pairs)
        except Reverted as reverted:
            failures = _culprits(lane, batch, reverted.reason)
        else:
            lane.alerts.clear(Kind.CALL_REFUSED)
            if not draft.failures:
                return draft
            failures = [
                (item, lane.explain(item, draft.failures[item.pair]))
                for item in batch.pending
                if item.pair in draft.failures
            ]
        # A node that is behind may have missed a top-up, so its answer never blames a payer.
        if failures and not compared:
            compared = True
            if endpoints.prefer_newest():
                continue
        if stale := endpoints.staleness(since=since) if failures else None:
            lane.alerts.report(stale)
        if endpoints.demotions == demotions:
            for item, reason in failures:
                item.close(Result.SKIPPED, reasons.NOT_JUDGED if stale else reason)
    if batch.pending:
        raise Busy("simulations of this batch keep disagreeing; the node may be unsteady")
    return None


def _culprits(lane: Lane, batch: Batch, reason: str) -> list[tuple[Item, str]]:
    """The items that make the batch revert, each with its reason.

    If the contract refuses the call whatever it carries, this skips every item and returns none.
    """
    items = batch.pending
    if not isolation.refuses_all(items, reason, lane.simulate, lane.explain):
        found = isolation.culprits(items, lane.simulate)
        return [(item, lane.explain(item, its_reason)) for item, its_reason in found]
    batch.error = reasons.ours(f"the contract refuses the call: {reason or 'no reason given'}")
    lane.alerts.report(Trouble(Kind.CALL_REFUSED, batch.error))
    for item in items:
        item.close(Result.SKIPPED, batch.error)
    return []


def _sign(lane: Lane, batch: Batch, draft: Draft | None) -> None:
    if draft is None or not batch.pending:
        batch.state = State.SKIPPED
        return
    if draft.warning:
        lane.alerts.report(draft.warning)
    lane.require_budget(draft.afford())
    batch.transactions.append(draft.sign(batch.pairs))
    lane.alerts.clear(*_ENDED_BY_SIGNING)
