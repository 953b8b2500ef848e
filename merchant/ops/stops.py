"""Repeating the stops that a backup lacks, from the webhook events that the backend kept.

A cancel or pause made at the merchant leaves no trace at the gateway. Nothing here can start
billing: an event can only stop a subscription, or be ignored.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from merchant.context import Context
from merchant.inputs import Time
from merchant.ops.errors import OpsError
from merchant.rules import actions, endings, states
from merchant.rules.account import Account
from merchant.rules.records import Authorization, EndReason, Status, Subscription
from merchant.storage import accounts, controls, mail, tables
from merchant.storage.records import Event
from merchant.storage.transaction import Transaction
from paycycle.config import open_text


class _Authorization(BaseModel):
    id: str = ""
    gateway_subscription_id: str | None


class _Snapshot(BaseModel):
    id: str
    status: Status
    authorization: _Authorization
    auto_renew: bool
    cancel_at: Time | None
    resume_at: Time | None
    effective_end: Time | None

    @property
    def key(self) -> str:
        # A complimentary subscription's stand-in is stored under its own ID.
        return self.authorization.gateway_subscription_id or self.authorization.id


class _Event(BaseModel):
    id: str
    data: _Snapshot


def apply(context: Context, path: Path) -> list[tuple[str, str]]:
    """Returns each subscription that changed, and how. The whole file is read first."""
    with context.database.read() as tx:
        if not controls.current_hold(tx):
            raise OpsError("billing is not on hold, and old events could undo newer decisions")
        histories = defaultdict(list)
        for event in sorted(_read(path), key=lambda event: event.id):
            # Only lost events count. Those made since the restore know nothing of a lost stop.
            if tx.get(Event, event.id) is None:
                histories[event.data.id].append(event)
    changes = []
    for history in histories.values():
        with (
            context.database.write() as tx,
            accounts.changing(tx, _ours(tx, history), context.clock.now()) as loaded,
        ):
            mail.silence(tx)  # payers heard of these stops when they were first made
            for account in loaded:
                if change := _stop(account, history[-1].data):
                    changes.append((account.subscription.id, change))
    return changes


def _read(path: Path) -> Iterator[_Event]:
    with open_text(path) as lines:
        for number, line in enumerate(lines, 1):
            if not line.strip():
                continue
            try:
                event: Any = json.loads(line)
                if event["type"].startswith("subscription."):
                    yield _Event.model_validate(event)
            except (ValidationError, ValueError, LookupError, TypeError, AttributeError):
                problem = "is not the JSON body of a webhook; nothing was changed"
                raise OpsError(f"{path}: line {number} {problem}") from None


def _ours(tx: Transaction, history: list[_Event]) -> set[str]:
    """By gateway ID too, because one made after the backup is imported under a new ID."""
    keys = {event.data.key for event in history}
    imported = tx.find(Authorization, tables.authorizations.c.gateway_key.in_(keys))
    same = tx.find_in(Subscription, "id", [history[0].data.id])
    return {each.subscription_id for each in imported} | {each.id for each in same}


def _stop(account: Account, latest: _Snapshot) -> str | None:
    subscription, now = account.subscription, account.now
    if subscription.status not in states.LIVE:
        return None
    if all(each.gateway_key != latest.key for each in account.authorizations):
        endings.cancel(account, EndReason.REQUESTED)
        return f"cancelled, because gateway subscription {latest.key} replaced it"
    if latest.status not in states.LIVE:
        over = latest.effective_end is not None and latest.effective_end <= now
        endings.cancel(account, EndReason.REQUESTED, immediately=over)
        return "cancelled"
    changes = []
    paused = latest.status is Status.PAUSED and (latest.resume_at is None or latest.resume_at > now)
    if paused and subscription.status is Status.ACTIVE:
        actions.pause(account, latest.resume_at)
        changes.append("paused")
    elif paused and subscription.status is not Status.PAUSED:
        endings.cancel(account, EndReason.REQUESTED)
        return "cancelled, because it was paused and only an active one can be"
    if subscription.auto_renew and not latest.auto_renew:
        subscription.auto_renew = False
        changes.append("will not renew")
    if latest.cancel_at and latest.cancel_at < (subscription.cancel_at or latest.cancel_at + 1):
        subscription.cancel_at = latest.cancel_at
        changes.append("has its cancel_at again")
    if changes and changes != ["paused"]:
        account.emit("subscription.updated")
    return ", ".join(changes) or None
