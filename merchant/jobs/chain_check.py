"""Comparing new payments, refunds and our own transactions with the chain's transfers.

A reader that fails raises its own alert, and holds up nothing else.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TypeVar

from merchant.context import Context
from merchant.jobs.turn import CHUNK, Turn
from merchant.reader import access, refunds, verdicts
from merchant.reader.evidence import Examiner
from merchant.reader_client import Busy, ReaderError
from merchant.rules.records import Batch, Payment, Refund
from merchant.storage import tables
from merchant.storage.transaction import Transaction

T = TypeVar("T")
R = TypeVar("R", Payment, Refund, Batch)

# The most payments, and batches, that one run checks. A backlog is worked off, newest first.
MOST_CHECKED = 20_000
# After so many transactions that cannot be read, the fault is taken to be the whole chain's.
MOST_UNREADABLE = 6


def check_against_chain(context: Context, turn: Turn) -> None:
    failed = _check_chains(context, turn) if context.reader else set()
    access.close_mended_alerts(context, failed)


class _Unreadable:
    """One chain's look-ups that failed in this run. A few of them hold up no other."""

    def __init__(self) -> None:
        self._errors: dict[str, ReaderError] = {}

    def examine(self, look: Callable[[R], T], record: R, transaction: str) -> T | None:
        """What `look` finds, or None if this transaction cannot be read."""
        if transaction in self._errors:
            return None
        try:
            return look(record)
        except ReaderError as error:
            self._errors[transaction] = error
            if isinstance(error, Busy) or len(self._errors) == MOST_UNREADABLE:
                self.raise_first()
            return None

    def raise_first(self) -> None:
        for error in self._errors.values():
            raise error


def _check_chains(context: Context, turn: Turn) -> set[int]:
    """Returns the IDs of the chains on which something could not be read."""
    with context.database.read() as tx:
        now = None if turn.forced else context.clock.now()
        payments, batches = _waiting(tx, Payment, now), _waiting(tx, Batch, now)
        sent_back = _waiting(tx, Refund, now)
    if not (payments or batches or sent_back) or not (reader := access.find_reader(context)):
        return set()
    examiner = Examiner(context, reader)
    paid = _grouped((int(examiner.plan(each.plan_id).chain_id), each) for each in payments)
    sent = _grouped((int(each.chain_id), each) for each in batches)
    refunded = _grouped((int(examiner.plan(each.plan_id).chain_id), each) for each in sent_back)
    unfinished = {*paid, *sent, *refunded}
    for chain_id in sorted(unfinished):
        with access.reporting(context, chain_id):
            unreadable = _Unreadable()
            _check_payments(context, turn, examiner, paid[chain_id], unreadable)
            for batch in sent[chain_id]:
                turn.checkpoint()
                if findings := unreadable.examine(examiner.batch, batch, batch.id):
                    with context.database.write() as tx:
                        verdicts.of_batch(tx, batch.id, findings, context.clock.now())
            _check_refunds(context, turn, examiner, refunded[chain_id], unreadable)
            unreadable.raise_first()
            unfinished.remove(chain_id)
    return unfinished


def _check_payments(
    context: Context,
    turn: Turn,
    examiner: Examiner,
    payments: Sequence[Payment],
    unreadable: _Unreadable,
) -> None:
    for start in range(0, len(payments), CHUNK):
        examined = []
        try:
            for payment in payments[start : start + CHUNK]:
                turn.checkpoint()
                if finding := unreadable.examine(examiner.payment, payment, payment.tx_hash):
                    examined.append((payment, finding))
        finally:  # a throttled reader must not start again from the same payment for ever
            with context.database.write() as tx:
                verdicts.of_payments(tx, examined, context.clock.now())


def _check_refunds(
    context: Context,
    turn: Turn,
    examiner: Examiner,
    waiting: Sequence[Refund],
    unreadable: _Unreadable,
) -> None:
    examine = partial(refunds.examine, context, examiner)
    for refund in waiting:
        turn.checkpoint()
        if finding := unreadable.examine(examine, refund, refund.tx_hash or ""):
            with context.database.write() as tx:
                refunds.store(tx, refund, finding, context.clock.now())


def _waiting(tx: Transaction, kind: type[R], now: int | None) -> list[R]:
    check_at = tables.TABLE_OF[kind].c.chain_check_at
    is_due = check_at.is_not(None) if now is None else check_at <= now
    return tx.find(kind, is_due, order_by=[check_at.desc()], limit=MOST_CHECKED)


def _grouped(pairs: Iterable[tuple[int, T]]) -> dict[int, list[T]]:
    groups = defaultdict(list)
    for key, value in pairs:
        groups[key].append(value)
    return groups
