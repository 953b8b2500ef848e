"""The operator's ways out. None of them can lead to a second charge."""

import logging
import uuid

from signer.batches import Batch, Result, State, Withdrawal
from signer.billing import Conflict
from signer.chain import NotPossible
from signer.journal import Journal
from signer.journal.history import OUTBID
from signer.lane import Lane

log = logging.getLogger(__name__)


class NoSuchBatch(Exception):
    def __init__(self) -> None:
        super().__init__("there is no batch with this requestId")


def find(journal: Journal, request_id: str) -> Batch:
    if batch := journal.find(request_id):
        return batch
    raise NoSuchBatch


def abandon(journal: Journal, request_id: str, why: Withdrawal) -> Batch:
    """Its charge is not sent again. It stays open until the chain shows the outcome."""
    with journal.transaction():
        _find_open(journal, request_id)
        journal.withdraw(request_id, why)
    log.info("batch abandoned", extra={"request_id": request_id, "reason": why})
    return find(journal, request_id)


def abandon_all(lane: Lane) -> list[Batch]:
    with lane.journal.transaction():
        open_batches = lane.journal.open_batches(lane.chain_id)
        return [
            abandon(lane.journal, each.request_id, Withdrawal.OPERATOR) for each in open_batches
        ]


def forget(journal: Journal, request_id: str) -> Batch:
    """Stop following a batch whose outcome no node will ever show. It proves nothing."""
    with journal.transaction():
        batch = _find_open(journal, request_id)
        for item in batch.pending:
            item.close(Result.UNKNOWN)
        batch.state, batch.nonce = State.UNKNOWN, None
        batch.error = "the operator has told the signer to stop following it"
        journal.settle(batch)
    log.info("batch forgotten", extra={"request_id": request_id})
    return batch


def outbid(lane: Lane, nonce: int | None) -> list[Batch]:
    """The tracker raises each no-op's price until a node takes it.

    A batch of ours that competes for such a nonce is abandoned, and its no-op does the work.
    """
    with lane.sending:
        rivals = {each for each in lane.chain.rival_nonces() if nonce in (None, each)}
        ours = [each for each in lane.journal.open_batches(lane.chain_id) if each.nonce in rivals]
        try:
            noops = lane.chain.outbid(nonce)
        except NotPossible:
            if not ours:
                raise
            noops = []
        why = Withdrawal.OPERATOR
        return [
            *(abandon(lane.journal, each.request_id, why) for each in ours),
            *(lane.send_noop(f"{OUTBID}{uuid.uuid4()}", noop, why) for noop in noops),
        ]


def pause(lane: Lane, reason: str) -> None:
    """Once this returns, no new batch is signed. Those that are open go on."""
    lane.journal.pause(lane.chain_id, reason)
    log.info("chain paused", extra={"chain": lane.chain_id})


def resume(lane: Lane) -> None:
    lane.journal.resume(lane.chain_id)
    log.info("chain resumed", extra={"chain": lane.chain_id})


def _find_open(journal: Journal, request_id: str) -> Batch:
    batch = find(journal, request_id)
    if batch.state is not State.PENDING:
        raise Conflict(f"this batch is already {batch.state}", batch)
    return batch
