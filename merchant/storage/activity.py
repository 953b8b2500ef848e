"""Writing the log of who changed what. It holds IDs and the names of fields, never their values."""

import json
import re
from collections.abc import Mapping
from typing import Any

from merchant.rules.actors import Actor
from merchant.rules.ids import new_id
from merchant.rules.records import Intent, Payment, Subscription
from merchant.storage import acting
from merchant.storage.records import Event, LogEntry
from merchant.storage.transaction import Transaction

# Events that repeat what another says, or that tell of no change.
_UNLOGGED_EVENTS = (
    "operator.alert",
    "payment_intent.",
    "payment_method.",
    "subscription.funds_low",
    "subscription.renewal_upcoming",
    "subscription.renewed",
    "subscription.trial_will_end",
)
# A meter's reading, which a backend may send with every request that it serves.
_UNLOGGED_REQUESTS = ("subscription.usage",)
# What really is deleted, such as an endpoint, writes its own entry.
_VERBS = {"PATCH": "updated", "PUT": "updated", "DELETE": "archived"}
_PAST = {"archive": "archived", "restore": "restored", "retire": "retired"}
_ID = re.compile(r"[A-Za-z0-9][\w.-]{0,63}", re.ASCII)


def position(time: int) -> str:
    """An entry's ID starts with this, so that a range of dates is a range of IDs."""
    return f"log_{time:012d}"


def of_event(event: Event) -> LogEntry | None:
    if event.type.startswith(_UNLOGGED_EVENTS):
        return None
    body = json.loads(event.body)
    data = body["data"]
    entry = _entry(Actor(**body["actor"]), event.type, data.get("id"), event.created_at)
    entry.subscription_id = event.subscription_id
    entry.customer_id = data.get("id" if event.type.startswith("customer.") else "customer_id")
    if event.type in ("subscription.cancelled", "subscription.expired") and not entry.detail:
        entry.detail = data["end_reason"]
    return entry


def record(
    tx: Transaction, now: int, action: str, object_id: str | None = None, detail: str | None = None
) -> None:
    """Log a change that sends no event, in the transaction that makes it."""
    entry = _entry(tx.actor, action, object_id, now)
    entry.detail = detail or entry.detail
    match (object_id or "").partition("_")[0]:
        case "cus":
            entry.customer_id = object_id
        case "sub":
            entry.subscription_id = object_id
        case "pay" | "pi" as prefix:
            kind: type[Payment | Intent] = Payment if prefix == "pay" else Intent
            if charge := tx.get(kind, object_id):
                entry.subscription_id = charge.subscription_id
    if entry.subscription_id and (subscription := tx.get(Subscription, entry.subscription_id)):
        entry.customer_id = subscription.customer_id
    tx.add(entry)


def needs_entry(action: str) -> bool:
    """Whether a request that has succeeded would otherwise leave no trace."""
    return not acting.current().is_logged and action not in _UNLOGGED_REQUESTS


def action_of(method: str, rule: str, arguments: Mapping[str, Any]) -> str:
    """A route's name in the log: `POST /v1/plans/{id}/retire` is `plan.retire`."""
    words = [
        str(arguments["action"]) if each.endswith("action>") else each
        for each in rule.replace("-", "_").split("/")[2:]
    ]
    noun, *rest = (each for each in words if not each.startswith(("<", "{")))
    if noun == "attention":  # a remedy, such as `hold-billing`
        remedy, _, what = rest[0].partition("-")
        return f"{what or 'alert'}.{remedy}"
    verb = "_".join(rest).replace("-", "_") or _VERBS.get(method)
    verb = verb or ("updated" if arguments else "created")
    return f"{noun.removeprefix('new_').removesuffix('s')}.{_PAST.get(verb, verb)}"


def first_id(*candidates: object) -> str | None:
    return next((it for it in candidates if isinstance(it, str) and _ID.fullmatch(it)), None)


def _entry(actor: Actor, action: str, object_id: str | None, now: int) -> LogEntry:
    current = acting.current()
    is_own = actor == current.actor
    current.is_logged |= is_own
    return LogEntry(
        id=new_id(position(now)),
        actor=f"{actor.type} {actor.id or ''}".strip(),
        actor_name=actor.name,
        action=action,
        object_id=object_id,
        detail=current.how if is_own else None,
        created_at=now,
    )
