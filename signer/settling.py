"""Writing down a batch's outcome, and opening it again if a reorg undoes that."""

import uuid
from dataclasses import replace

from signer import reasons
from signer.alerts import Kind, Trouble
from signer.batches import Batch, Result, State, Withdrawal
from signer.chain import Settle
from signer.lane import Lane


def settle(lane: Lane, outcome: Settle) -> None:
    items = outcome.batch.pending
    batch = _concluded(lane, outcome)
    original = lane.journal.find(batch.repeats) if batch.repeats else None
    with lane.journal.transaction():
        if not lane.journal.settle(batch, original.fee_paid or 0 if original else 0):
            return
        if outcome.too_heavy:
            lane.size.halve(len(items), on_chain=True)
        if original:
            _compare(lane, original, batch)
    outcome.batch.state = batch.state
    lane.closed(batch)
    lane.log("batch settled", batch, state=batch.state, tx=batch.tx_hash, fee=outcome.fee)
    message = f"batch {batch.request_id} was {batch.state}: {batch.error}"
    if batch.state is State.UNKNOWN:
        lane.alerts.report(Trouble(Kind.FOREIGN_KEY_USE, message))
    elif batch.state is State.CONFIRMED:
        lane.alerts.clear(Kind.BROADCAST_REFUSED, Kind.NO_FUNDS, Kind.FEE_CAP)
        if batch.usage and not batch.usage.energy_fee:
            lane.alerts.clear(Kind.BURNING_TRX)
    elif items and not original and batch.withdrawn is not Withdrawal.STOP:
        lane.alerts.report(Trouble(Kind.BATCH_FAILED, message))


def _concluded(lane: Lane, outcome: Settle) -> Batch:
    batch = outcome.batch
    items = [replace(item) for item in batch.items]
    for item in items:
        if item.result is not Result.PENDING:
            continue
        verdict = outcome.verdicts.get(item.pair)
        if outcome.state in (State.REVERTED, State.DROPPED):
            item.close(Result.FAILED, f"the batch was {outcome.state}")
        elif verdict is None:
            item.close(Result.UNKNOWN)
        elif verdict.charged:
            item.close(Result.CHARGED)
        else:
            item.close(Result.FAILED, lane.explain(item, verdict.reason))
    first = f"; first error: {batch.error}" if batch.error else ""
    return replace(
        batch,
        state=outcome.state,
        items=items,
        mined_hash=outcome.mined_hash,
        fee_paid=outcome.fee,
        error=reasons.ours(outcome.error + first) if outcome.error else None,
        spent_by=outcome.spent_by,
        block=outcome.block,
        usage=outcome.usage,
        nonce=None if outcome.frees_nonce else batch.nonce,
    )


def redo(lane: Lane, undone: Batch) -> None:
    """Follow an undone batch's transactions again, under a new ID: a final batch never changes.

    If the batch was reported as confirmed, it is sent again. Otherwise it is withdrawn.
    """
    winner = undone.spent_by or undone.mined_hash
    stands = undone.state is State.CONFIRMED
    batch = Batch(
        f"redo-{uuid.uuid4()}",
        lane.chain_id,
        State.PENDING,
        [replace(item, result=Result.PENDING, reason=None) for item in undone.signed],
        sorted(undone.transactions, key=lambda each: (each.hash == winner, each.noop != stands)),
        withdrawn=None if stands else Withdrawal.REORG,
        repeats=undone.request_id,
    )
    with lane.sending:
        lane.journal.add(batch, lane.scope)
    lane.log("redoing a batch", batch, undone=undone.request_id)
    cause = (
        f"a reorg on {lane.config.network.name} has undone batch {undone.request_id}, which was"
        f" {undone.state}, or the node has lost that block; batch {batch.request_id} redoes it"
    )
    remedy = "raise confirmations, or leave it unset to wait for finalized blocks"
    lane.alerts.report(Trouble(Kind.REORG, cause, remedy))


def _compare(lane: Lane, original: Batch, redone: Batch) -> None:
    extra, missing = redone.charged - original.charged, original.charged - redone.charged
    if not extra and not missing:
        return
    for later in lane.journal.open_batches(lane.chain_id):
        if not extra.isdisjoint(later.pairs):
            lane.journal.withdraw(later.request_id, Withdrawal.REORG)
    changes = [
        f"{what} subscriptions {', '.join(str(id) for id, _ in sorted(pairs))}"
        for what, pairs in (("has charged", extra), ("has not charged", missing))
        if pairs
    ]
    cause = (
        f"after a reorg, batch {original.request_id} {' and '.join(changes)}, which is not what"
        " the merchant was told"
    )
    lane.alerts.report(Trouble(Kind.REORG, cause, "compare their payments with the chain"))
