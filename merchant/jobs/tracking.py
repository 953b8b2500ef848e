"""Following each batch until every attempt in it has an outcome. Time alone decides nothing."""

import math
import time
from collections import defaultdict

import sqlalchemy as sa

from merchant.context import Context
from merchant.jobs import set_aside, signer_questions
from merchant.jobs.turn import Turn
from merchant.rules import attempts, outcomes
from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.calendar import HOUR
from merchant.rules.errors import NotAllowed
from merchant.rules.outcomes import BatchReport, Verdict
from merchant.rules.records import Attempt, AttemptStatus, Batch, BatchStatus, Fault
from merchant.signer_client import SignerError
from merchant.storage import accounts, activity, alerts, queries, tables
from merchant.storage.transaction import Transaction
from paycycle.wording import counted

ALERT_AFTER = HOUR
MAX_CHECK_SECONDS = 30
STOPPED_CHECK_SECONDS = 3  # for a batch that may have to be withdrawn
_ASK_SIGNER = (BatchStatus.SENDING, BatchStatus.TRACKING)


def track_batches(context: Context, turn: Turn) -> None:
    with context.database.read() as tx:
        stopped = signer_questions.stopped(tx)
        due = tx.find(Batch, _is_due(context, stopped, math.inf if turn.forced else time.time()))
    trouble, resting = None, set_aside.resting(turn)
    for batch in sorted(due, key=lambda batch: batch.id):
        if batch.id in resting:
            continue
        stop = batch.id in stopped
        report = None
        try:
            if batch.status in _ASK_SIGNER and not trouble:
                late = context.clock.now() > batch.created_at + ALERT_AFTER
                report = signer_questions.ask(context.signer, batch, stop=stop, late=late)
        except SignerError as error:
            trouble = error
        with set_aside.on_failure(turn, batch.id):
            record(context, batch.id, report, STOPPED_CHECK_SECONDS if stop else MAX_CHECK_SECONDS)
        turn.checkpoint()
    if trouble:
        raise trouble


def _is_due(context: Context, stopped: set[str], now: float) -> sa.ColumnElement[bool]:
    id, check_at = tables.batches.c.id, tables.batches.c.check_at
    # No check is ever set further ahead than this, unless the clock has since been put back.
    horizon = context.settings.merchant_signer_timeout + 2 * MAX_CHECK_SECONDS
    return sa.or_(
        check_at <= now,
        check_at > now + horizon,
        sa.and_(id.in_(stopped), check_at > now + STOPPED_CHECK_SECONDS),
    )


def record(
    context: Context,
    batch_id: str,
    report: BatchReport | None,
    check_within: float = MAX_CHECK_SECONDS,
) -> None:
    """Apply what the signer said, if anything, then what the gateway reported about the batch."""
    with context.database.write() as tx:
        now = context.clock.now()
        keys = queries.lock_open_attempts(tx, batch_id)
        batch = tx.require(Batch, batch_id, lock=True)
        verdicts: dict[str, Verdict] = {}
        if report and _adds_news(batch, report):
            batch.status, batch.tx_hashes = _status_after(batch, report), report.hashes
            verdicts = {id: outcomes.verdict(report, key) for id, key in keys.items()}
            _apply(context, tx, batch, verdicts, now)
        if batch.status not in _ASK_SIGNER:
            _apply(context, tx, batch, _reported_failures(tx, batch, now), now)
        _schedule(tx, batch, now, report, check_within)


def release(context: Context, batch_id: str) -> int:
    """Close a batch that the operator says will never land. Returns how many attempts it frees."""
    with context.database.write() as tx:
        now = context.clock.now()
        ids = queries.lock_open_attempts(tx, batch_id)
        batch = tx.require(Batch, batch_id, lock=True)
        if batch.status in _ASK_SIGNER:
            message = "the signer may still send this batch; it will report the outcome itself"
            raise NotAllowed("batch_in_flight", message)
        held = tx.find_in(Attempt, "id", ids)
        if any(attempt.status is AttemptStatus.MINED for attempt in held):
            message = "the chain shows these charges, so releasing them would charge twice"
            raise NotAllowed("batch_mined", message)
        with accounts.changing(tx, [attempt.subscription_id for attempt in held], now) as loaded:
            for account in loaded:
                if attempt := account.open_attempt:
                    attempts.release(account, attempt)
        _schedule(tx, batch, now, None, MAX_CHECK_SECONDS)
        activity.record(tx, now, "batch.release", batch_id)
        return len(held)


def _adds_news(batch: Batch, report: BatchReport) -> bool:
    if batch.status is BatchStatus.TRACKING and report.state == "pending":
        return report.hashes != batch.tx_hashes
    # The vendor's answer may arrive after another worker has given up waiting for it.
    late_answer = (
        batch.signer_kind == "vendor" and not batch.tx_hashes and report.state != "unknown"
    )
    return batch.status in _ASK_SIGNER or late_answer


def _status_after(batch: Batch, report: BatchReport) -> BatchStatus:
    if report.state == "confirmed":
        return BatchStatus.CONFIRMED
    followed = report.state == "pending" and batch.signer_kind == "paycycle"
    return BatchStatus.TRACKING if followed else BatchStatus.UNTRACKED


def _reported_failures(tx: Transaction, batch: Batch, now: int) -> dict[str, Verdict]:
    """Verdicts on the attempts whose failure the gateway has reported."""
    columns = tables.attempts.c
    in_batch = columns.batch_id == batch.id
    unpaid = columns.closed_at.is_(None), columns.status != AttemptStatus.MINED
    reported = tx.find(Attempt, in_batch, *unpaid, columns.reason.is_not(None))
    if not reported:
        return {}
    everyone = tx.find(Attempt, in_batch)
    doubtful = batch.status is BatchStatus.UNTRACKED and outcomes.may_have_reverted(everyone)
    more_to_come = len(reported) < sum(attempt.closed_at is None for attempt in everyone)
    if doubtful and more_to_come and now < batch.created_at + attempts.CALLBACK_WINDOW:
        return {}
    return {each.id: Verdict(AttemptStatus.FAILED, item_specific=not doubtful) for each in reported}


def _apply(
    context: Context, tx: Transaction, batch: Batch, verdicts: dict[str, Verdict], now: int
) -> None:
    # Most attempts only change their label, which needs no account.
    relabelled = defaultdict(list)
    for id, verdict in verdicts.items():
        if not verdict.closes:
            relabelled[verdict.status].append(id)
    for status, ids in relabelled.items():
        update = tables.attempts.update().where(tables.attempts.c.id.in_(ids))
        tx.execute(update.values(status=status, tx_hashes=batch.tx_hashes))
    closing = tx.find_in(Attempt, "id", [id for id, each in verdicts.items() if each.closes])
    ours = []
    with accounts.changing(tx, [attempt.subscription_id for attempt in closing], now) as loaded:
        for account in loaded:
            attempt = account.open_attempt
            assert attempt, "its subscription has been locked since it was seen open"
            if verdicts[attempt.id].sent and batch.tx_hashes:
                attempt.tx_hashes = batch.tx_hashes
            outcomes.close(account, attempt, verdicts[attempt.id], context.profile.fault)
            if attempt.fault is Fault.OURS:
                ours.append(attempt.reason or "no reason given")
    if ours:
        failed = counted(len(ours), "charge")
        message = f"{failed} failed through no known fault of the customer: {ours[0]}"
        _alert(tx, AlertKind.CHARGE_FAILED, f"chain {batch.chain_id}", message, now)


def _schedule(
    tx: Transaction, batch: Batch, now: int, report: BatchReport | None, check_within: float
) -> None:
    """Close the batch, or set its next check and tell the operator if it is stuck."""
    columns = tables.attempts.c
    in_batch = columns.batch_id == batch.id
    waiting = tx.count(tables.attempts, in_batch, columns.closed_at.is_(None))
    if not waiting:
        batch.status, batch.check_at = BatchStatus.CLOSED, None
        alerts.solve(tx, AlertKind.OUTCOME_UNKNOWN, batch.id)
        if batch.tx_hashes and not tx.count(tables.attempts, in_batch, columns.fault == Fault.OURS):
            alerts.solve(tx, AlertKind.CHARGE_FAILED, f"chain {batch.chain_id}")
        return
    age = time.time() - batch.sent_at
    batch.check_at = time.time() + min(max(age / 4, 0.5), check_within)
    held = f"holding {counted(waiting, 'charge')} on chain {batch.chain_id}"
    if report and (report.state == "unknown" or (report.state == "confirmed" and report.error)):
        _alert(tx, AlertKind.OUTCOME_UNKNOWN, batch.id, f"{held}: {report.error}", now)
    elif report and report.state == "pending" and report.mined:
        alerts.solve(tx, AlertKind.OUTCOME_UNKNOWN, batch.id)  # the signer watches finality
    elif now > batch.created_at + ALERT_AFTER:
        whose = "signer" if batch.status in _ASK_SIGNER else "gateway"
        message = f"{held}: after an hour the {whose} has reported no outcome"
        _alert(tx, AlertKind.OUTCOME_UNKNOWN, batch.id, message, now)


def _alert(tx: Transaction, kind: AlertKind, subject: str, message: str, now: int) -> None:
    alerts.raise_alert(tx, Alert(kind=kind, subject=subject, message=message, raised_at=now))
