"""Applying stored callbacks."""

import math
import time
from collections.abc import Sequence
from functools import partial

import sqlalchemy as sa

from merchant.context import Context
from merchant.gateway import wire
from merchant.gateway.errors import WireError
from merchant.jobs.turn import Turn
from merchant.rules import reports
from merchant.rules.account import Account
from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.calendar import HOUR
from merchant.rules.facts import Report
from merchant.rules.records import Authorization, Batch, BatchStatus
from merchant.storage import accounts, alerts
from merchant.storage.records import Callback
from merchant.storage.tables import batches, callbacks
from merchant.storage.transaction import Transaction

# A callback can beat the reply to the call that made its link, but not by this much.
UNMATCHED_SECONDS = HOUR
UNMATCHED_TRIES = 10
LONGEST_RETRY_SECONDS = 60
# Callbacks come in floods, and those still arriving wait while a chunk is applied.
CHUNK = 25


def apply_callbacks(context: Context, turn: Turn) -> None:
    with context.database.read() as tx:
        due = callbacks.c.retry_at <= (math.inf if turn.forced else time.time())
        ids = sorted(tx.execute(sa.select(callbacks.c.id).where(due)).scalars())
    for id in turn.in_chunks(ids, partial(_apply, context), CHUNK):
        with context.database.write() as tx:
            for callback in _lock(tx, [id]):
                _set_aside(tx, callback, "it could not be applied; see the worker's log")


def _apply(context: Context, ids: Sequence[int]) -> None:
    with context.database.write() as tx:
        now = context.clock.now()
        readable, unreadable = [], []
        for callback in _lock(tx, ids):
            try:
                key = wire.callback_key(context.profile, context.gateway.scrub(callback.body))
                readable.append((callback, key))
            except WireError as error:
                unreadable.append((callback, str(error)))
        keys = {key for _, key in readable}
        known = {each.gateway_key: each for each in tx.find_in(Authorization, "gateway_key", keys)}
        subscription_ids = {each.subscription_id for each in known.values()}
        with accounts.changing(tx, subscription_ids, now, history=True) as loaded:
            by_id = {account.subscription.id: account for account in loaded}
            for callback, key in readable:
                authorization = known.get(key)
                account = by_id[authorization.subscription_id] if authorization else None
                plan = account.plans[authorization.plan_id] if account and authorization else None
                try:
                    body = context.gateway.scrub(callback.body)
                    report = wire.read_callback(context.profile, body, plan)
                except WireError as error:
                    unreadable.append((callback, str(error)))
                    continue
                if account and authorization:
                    _apply_one(tx, callback, report, account, authorization)
                else:
                    _keep_unmatched(tx, callback, report, now)
            # Only now, because every transaction locks subscriptions before any alert or batch.
            for callback, problem in unreadable:
                _set_aside(tx, callback, problem)
            _hasten_judgement(tx, loaded)


def _apply_one(
    tx: Transaction, callback: Callback, report: Report, account: Account, known: Authorization
) -> None:
    callback.subscription_id = account.subscription.id
    if problem := reports.mismatch(known, account.plans[known.plan_id], report):
        _set_aside(tx, callback, problem)
        return
    callback.summary = _summary(report)
    if reports.apply(account, report):
        callback.status, callback.retry_at = "applied", None
    else:
        _try_again(callback)


def _hasten_judgement(tx: Transaction, loaded: Sequence[Account]) -> None:
    """Have the batches with a reported failure looked at now. One that is locked can wait."""
    attempts = filter(None, (account.open_attempt for account in loaded))
    if ids := {attempt.batch_id for attempt in attempts if attempt.reason is not None}:
        answered = batches.c.id.in_(ids), batches.c.status != BatchStatus.SENDING
        for batch in tx.find(Batch, *answered, lock=True, skip_locked=True):
            batch.check_at = 0


def _keep_unmatched(tx: Transaction, callback: Callback, report: Report, now: int) -> None:
    callback.summary = f"no subscription has the gateway ID {report.key}"
    if callback.tries >= UNMATCHED_TRIES and now - callback.received_at > UNMATCHED_SECONDS:
        _set_aside(tx, callback, callback.summary)
    else:
        _try_again(callback)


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
