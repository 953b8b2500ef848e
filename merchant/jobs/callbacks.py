"""Applying stored callbacks."""

import logging
import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import sqlalchemy as sa

from merchant.context import Context
from merchant.gateway import wire
from merchant.gateway.errors import GatewayError, WireError
from merchant.jobs import reconciliation, set_aside
from merchant.jobs.turn import Turn
from merchant.rules import evidence, reports
from merchant.rules.account import Account
from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.calendar import HOUR
from merchant.rules.facts import Report
from merchant.rules.records import Authorization, Batch, BatchStatus, GatewayId
from merchant.storage import accounts, alerts, inbox
from merchant.storage.records import Callback
from merchant.storage.tables import batches, callbacks
from merchant.storage.transaction import Transaction

log = logging.getLogger(__name__)

# A callback can beat the reply to the call that made its link, but not by this much.
UNMATCHED_SECONDS = HOUR
UNMATCHED_TRIES = 10
# The list may lag behind a callback. The operator is told after these tries, about 8 s.
DOUBTED_TRIES = 6
DOUBTED_SECONDS = 15 * 60
LONGEST_RETRY_SECONDS = 60
# Callbacks come in floods, and those still arriving wait while a chunk is applied.
CHUNK = 25


@dataclass
class _Doubts:
    """The callbacks that read as payments, and wait for the list to bear them out."""

    gateway_ids: dict[int, GatewayId] = field(default_factory=dict)  # by callback
    list_was_read: bool = False
    patient: bool = True  # the list is given a few seconds before the operator is told


def apply_callbacks(context: Context, turn: Turn) -> None:
    newest = 0
    while (ids := _due(context, turn)) and ids[-1] > newest:
        _apply_and_check(context, turn, ids)
        if turn.forced or len(ids) < CHUNK:
            break
        newest = ids[-1]  # in a flood, those that came meanwhile do not wait for the next poll


def _due(context: Context, turn: Turn) -> list[int]:
    with context.database.read() as tx:
        due = callbacks.c.retry_at <= (math.inf if turn.forced else time.time())
        ids = sorted(tx.execute(sa.select(callbacks.c.id).where(due)).scalars())
    resting = set_aside.resting(turn)
    return [id for id in ids if str(id) not in resting]


def _apply_and_check(context: Context, turn: Turn, ids: list[int]) -> None:
    doubts = _Doubts(patient=not turn.forced)
    _apply_all(context, turn, ids, doubts)
    if doubts.gateway_ids and _read_rows(context, turn, doubts.gateway_ids.values()):
        doubts.list_was_read = True
        _apply_all(context, turn, sorted(doubts.gateway_ids), doubts)


def _apply_all(context: Context, turn: Turn, ids: list[int], doubts: _Doubts) -> None:
    for id in ids:
        turn.resting.pop(str(id), None)
    for id in turn.in_chunks(ids, partial(_apply, context, doubts), CHUNK):
        with set_aside.on_failure(turn, str(id)), context.database.write() as tx:
            for callback in _lock(tx, [id]):
                _set_aside(tx, callback, "it could not be applied; see the worker's log")


def _read_rows(context: Context, turn: Turn, gateway_ids: Iterable[GatewayId]) -> bool:
    """Read these rows with a short timeout, since other callbacks wait. False if that failed."""
    hasty = replace(context, gateway=context.gateway.in_haste())
    try:
        reconciliation.refresh(hasty, turn, list(set(gateway_ids)))
    except GatewayError as error:
        log.warning("could not check a callback against the list: %s", error)
        return False
    return True


def _apply(context: Context, doubts: _Doubts, ids: Sequence[int]) -> None:
    with context.database.write() as tx:
        now = context.clock.now()
        keyed, unusable, locked = [], [], _lock(tx, ids)
        for callback in locked:
            body = context.gateway.scrub(callback.body)
            try:
                keyed.append((callback, body, wire.callback_key(context.profile, body)))
            except WireError as error:
                unusable.append((callback, str(error)))
        found = tx.find_in(Authorization, "gateway_key", {key for _, _, key in keyed})
        subscription_ids = {each.subscription_id for each in found}
        with accounts.changing(tx, subscription_ids, now, history=True) as loaded:
            known = {a.gateway_key: (each, a) for each in loaded for a in each.authorizations}
            for callback, body, key in keyed:
                try:
                    if key in known:
                        problem = _apply_one(context, callback, body, *known[key], doubts)
                    else:
                        wire.read_callback(context.profile, body)
                        problem = _keep_unmatched(callback, key, now)
                except WireError as error:
                    problem = str(error)
                unusable += [(callback, problem)] if problem else []
            # This comes last to avoid a deadlock: subscriptions are always locked before alerts
            # and batches.
            for callback, problem in unusable:
                _set_aside(tx, callback, problem)
            inbox.close_refusals(tx, (callback.body for callback in locked))
            _hasten_judgement(tx, loaded)
        if erased := [each.subscription.id for each in loaded if each.subscription.erased]:
            inbox.forget(tx, erased)


def _apply_one(
    context: Context,
    callback: Callback,
    body: bytes,
    account: Account,
    authorization: Authorization,
    doubts: _Doubts,
) -> str | None:
    """Returns why it has to be set aside, if it has to."""
    callback.subscription_id, plan = account.subscription.id, account.plans[authorization.plan_id]
    report = wire.read_callback(context.profile, body, plan)
    report = replace(report, received_at=callback.received_at)
    if problem := reports.mismatch(authorization, plan, report):
        return problem
    if doubt := evidence.weigh(account, authorization, report).doubt:
        doubts.gateway_ids[callback.id] = authorization.gateway_id
        return _keep_doubted(context, callback, body, account, doubt, doubts)
    if callback.tries:
        account.solve(AlertKind.PROFILE_MISMATCH)  # it may have been doubted before
    callback.summary = _summary(report)
    if reports.apply(account, report):
        callback.status, callback.retry_at = "applied", None
    else:
        _try_again(callback)
    return None


def _keep_doubted(
    context: Context, callback: Callback, body: bytes, account: Account, doubt: str, doubts: _Doubts
) -> str | None:
    if not doubts.list_was_read:
        callback.summary = f"{doubt}, so the list is asked"
        _try_again(callback)
        return None
    fields = wire.callback_fields(context.profile, body)
    problem = (
        f"{doubt}, and the list does not show the charge, so nothing is booked;"
        f" {fields.name('callback.status')} may not be a charge's outcome"
    )
    callback.summary = str(fields.wrong("callback.status", problem))
    if account.now - callback.received_at > DOUBTED_SECONDS:
        account.solve(AlertKind.PROFILE_MISMATCH)
        return callback.summary
    if callback.tries >= DOUBTED_TRIES or not doubts.patient:
        account.alert(AlertKind.PROFILE_MISMATCH, callback.summary)
    return None


def _hasten_judgement(tx: Transaction, loaded: Sequence[Account]) -> None:
    """Have the tracking job look now at batches with a reported failure, unless one is locked."""
    attempts = filter(None, (account.open_attempt for account in loaded))
    if ids := {attempt.batch_id for attempt in attempts if attempt.reason is not None}:
        answered = batches.c.id.in_(ids), batches.c.status != BatchStatus.SENDING
        for batch in tx.find(Batch, *answered, lock=True, skip_locked=True):
            batch.check_at = 0


def _keep_unmatched(callback: Callback, key: str, now: int) -> str | None:
    callback.summary = inbox.unmatched(key)
    if callback.tries >= UNMATCHED_TRIES and now - callback.received_at > UNMATCHED_SECONDS:
        return callback.summary
    _try_again(callback)
    return None


def _try_again(callback: Callback) -> None:
    callback.retry_at = time.time() + min(
        0.25 * 2 ** min(callback.tries, 10), LONGEST_RETRY_SECONDS
    )
    callback.tries += 1


def _set_aside(tx: Transaction, callback: Callback, problem: str) -> None:
    callback.status, callback.retry_at, callback.summary = "set_aside", None, problem
    alert = Alert(
        kind=AlertKind.CALLBACK_SET_ASIDE,
        subject="callbacks",
        message=f"a signed callback was set aside: {problem}",
        raised_at=callback.received_at,
    )
    alerts.raise_alert(tx, alert)


def _lock(tx: Transaction, ids: Sequence[int]) -> list[Callback]:
    waiting = callbacks.c.id.in_(ids), callbacks.c.retry_at.is_not(None)
    return tx.find(Callback, *waiting, order_by=[callbacks.c.id], lock=True, skip_locked=True)


def _summary(report: Report) -> str:
    if report.charge:
        return "charge succeeded"
    if report.failure:
        return f"charge failed: {report.failure.reason or 'no reason given'}"
    return f"authorization {report.status}" if report.status else "no outcome yet"
