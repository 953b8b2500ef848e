"""From a request to a broadcast: simulate, leave out what would fail, journal, send."""

import time
import uuid
from typing import NamedTuple

from signer import isolation, reasons
from signer.alerts import Kind, Trouble
from signer.batches import Batch, Item, Result, State
from signer.chain import Draft, Reverted, TooHeavy
from signer.lane import Lane

# The chain moves while we simulate, so what is left of a batch may fail in its turn.
MAX_ROUNDS = 4


class Request(NamedTuple):
    request_id: str | None
    chain_id: int
    items: list[Item]


class Conflict(Exception):
    """The request ID is already taken by `batch`."""

    def __init__(self, message: str, batch: Batch) -> None:
        super().__init__(message)
        self.batch = batch


class TooManyItems(Exception):
    def __init__(self, count: int, batch_size: int) -> None:
        super().__init__(f"the batch has {count} items, and the most is {batch_size}")
        self.batch_size = batch_size


class Busy(Exception):
    """Nothing was signed, and the same request may succeed later."""


def replay(request: Request, earlier: Batch) -> Batch:
    """The answer to a request whose ID the journal already holds."""
    if earlier.state is State.VOIDED:
        raise Conflict("this requestId was voided", earlier)
    same_items = {item.pair for item in earlier.items} == {item.pair for item in request.items}
    if earlier.chain_id != request.chain_id or not same_items:
        raise Conflict("this requestId was used for other items", earlier)
    return earlier


def bill(lane: Lane, request: Request, repeat_guard_seconds: float) -> Batch:
    request_id = request.request_id or f"auto-{uuid.uuid4()}"
    batch = Batch(request_id, lane.chain_id, State.PENDING, request.items)
    # A caller with no ID cannot tell us that it is retrying, so a recent charge has to.
    charged_since = None if request.request_id else time.time() - repeat_guard_seconds
    if len(batch.items) > lane.batch_size():
        return _refuse_size(lane, request)
    if not lane.seats.acquire(blocking=False):
        raise Busy("too many requests are waiting for this chain")
    try:
        _skip_taken(lane, batch, charged_since)
        draft = _rehearse(lane, batch)
        with lane.sending:
            # One transaction, so a void or a rival request comes wholly before or wholly after.
            with lane.journal.transaction():
                if earlier := lane.journal.find(request_id):
                    return replay(request, earlier)
                _skip_taken(lane, batch, charged_since)
                _sign(lane, batch, draft)
                lane.journal.add(batch, lane.scope)
            if batch.transactions:
                lane.broadcast(batch)
    except TooHeavy:
        if len(batch.pending) == 1:
            raise Busy("even one item is too heavy for the node to simulate") from None
        lane.halve(len(batch.pending))
        return _refuse_size(lane, request)
    except Trouble as trouble:
        lane.alerts.report(trouble)
        raise
    finally:
        lane.seats.release()
    sent = len(batch.pending)
    lane.log("batch accepted", batch, sent=sent, skipped=len(batch.items) - sent, tx=batch.tx_hash)
    return batch


def _refuse_size(lane: Lane, request: Request) -> Batch:
    # A reduced limit rises again, and a late copy of this request must be refused then too.
    if request.request_id and len(request.items) <= lane.config.batch_size:
        holder = lane.journal.void(request.request_id)
        if holder.state is not State.VOIDED:
            return replay(request, holder)
    raise TooManyItems(len(request.items), lane.batch_size())


def _skip_taken(lane: Lane, batch: Batch, charged_since: float | None) -> None:
    taken = lane.journal.taken(lane.chain_id, batch.pairs, charged_since)
    for item in batch.pending:
        if result := taken.get(item.pair):
            in_flight = result is Result.PENDING
            item.close(Result.SKIPPED, reasons.IN_FLIGHT if in_flight else reasons.JUST_CHARGED)


def _rehearse(lane: Lane, batch: Batch) -> Draft | None:
    """Skip items until the rest pass. A healthy batch is executed once."""
    for _ in range(MAX_ROUNDS):
        if not batch.pending:
            return None
        lane.require_contract()
        try:
            draft = lane.chain.prepare(batch.pairs)
        except Reverted as reverted:
            _skip_culprits(lane, batch, reverted.reason)
            continue
        lane.alerts.clear(Kind.CALL_REFUSED)
        if not draft.failures:
            return draft
        for item in batch.pending:
            if item.pair in draft.failures:
                item.close(Result.SKIPPED, lane.explain(item, draft.failures[item.pair]))
    if batch.pending:
        raise Busy("simulations of this batch keep disagreeing; the node may be unsteady")
    return None


def _skip_culprits(lane: Lane, batch: Batch, reason: str) -> None:
    items = batch.pending
    if isolation.refuses_all(items, reason, lane.simulate, lane.explain):
        batch.error = reasons.ours(f"the contract refuses the call: {reason or 'no reason given'}")
        lane.alerts.report(Trouble(Kind.CALL_REFUSED, batch.error))
        for item in items:
            item.close(Result.SKIPPED, batch.error)
    else:
        for item, its_reason in isolation.culprits(items, lane.simulate):
            item.close(Result.SKIPPED, lane.explain(item, its_reason))


def _sign(lane: Lane, batch: Batch, draft: Draft | None) -> None:
    if draft is None or not batch.pending:
        batch.state = State.SKIPPED
        return
    lane.require_budget(draft.max_cost)
    needed = draft.max_cost + lane.journal.fees(lane.chain_id).committed
    if needed > draft.funds:
        has, needs = lane.config.coins(draft.funds), lane.config.coins(needed)
        message = f"fund {lane.chain.address}: it has {has} for fees and needs up to {needs}"
        raise Trouble(Kind.NO_FUNDS, message)
    last_nonce = lane.journal.last_nonce(lane.scope.account)
    if last_nonce is not None and (draft.next_nonce or 0) > last_nonce + 1:
        message = f"something else has sent transactions from {lane.chain.address}"
        lane.alerts.report(Trouble(Kind.FOREIGN_KEY_USE, message))
    batch.transactions.append(draft.sign(batch.pairs, last_nonce))
    lane.alerts.clear(Kind.NO_FUNDS, Kind.FEE_CAP, Kind.BUDGET_SPENT)
