"""A subscription's history, newest first, with one row for each thing that happened.

One renewal leaves an attempt, a callback, a payment and five events. They are its row's steps.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from merchant.rules.account import Account
from merchant.rules.actors import SCHEDULE
from merchant.rules.calendar import HOUR
from merchant.rules.records import AttemptStatus
from merchant.storage.transaction import Transaction
from merchant.web.admin import entries, headlines
from merchant.web.admin.entries import Entry

PAGE_SIZE = 25
# This many events are read for each row, which is far more than a row has.
EVENTS_PER_ROW = 20

_AUTHORIZED = "subscription.authorized"
# Events that belong to the change just before them, if the same actor made both at once.
_EFFECTS = {
    "payment.received",
    "payment_intent.succeeded",
    "subscription.activated",
    "subscription.renewed",
    "subscription.past_due",
    "subscription.access_ended",
    "subscription.updated",
}
# Events that lead up to the next charge.
_PRELUDES = {"payment_intent.created", "subscription.renewal_upcoming"}
# What is part of the nearest row with this topic, within an hour.
_COMPANIONS = {
    "payment_method.attached": _AUTHORIZED,
    "authorization signed": _AUTHORIZED,
    "authorization approved": _AUTHORIZED,
    "authorization revoked": "subscription.cancelled",
    "charge failed": AttemptStatus.FAILED,
}
_PAID = {AttemptStatus.SUCCEEDED, "charge succeeded"}
_PARTS = {*_PRELUDES, *_COMPANIONS, *_PAID}


@dataclass(eq=False)
class Row:
    lead: Entry
    events: list[Entry] = field(default_factory=list)  # those of the change itself
    parts: list[Entry] = field(default_factory=list)
    earlier: Mapping[str, Any] | None = None  # the subscription as the event before showed it

    @property
    def steps(self) -> list[Entry]:
        found = {self.lead, *self.events, *self.parts}
        return sorted(found, key=lambda step: step.position, reverse=True)

    @property
    def headline(self) -> headlines.Headline:
        return headlines.of(self.lead, self.events, self.earlier)

    @property
    def by(self) -> str | None:
        return headlines.who(self.events[0]) if self.events else self.lead.by


def page_of(tx: Transaction, account: Account, page: int) -> tuple[list[Row], bool]:
    """One page of rows, and whether older ones follow."""
    end = page * PAGE_SIZE
    found, is_cut = entries.latest(tx, account, end * EVENTS_PER_ROW)
    rows = fold(found)[::-1]
    return rows[end - PAGE_SIZE : end], is_cut or len(rows) > end


def fold(found: list[Entry]) -> list[Row]:
    """Both are oldest first. Every entry is a step of exactly one row."""
    rows = list(_changes([each for each in found if each.topic not in _PARTS]))
    for wait in list(filter(_is_a_wait, rows)):
        if charge := _next_charge(wait.lead, rows):
            charge.parts += wait.steps
            rows.remove(wait)
    alone = []
    for part in (each for each in found if each.topic in _PARTS):
        if host := _host(part, rows):
            host.parts.append(part)
        else:
            alone.append(Row(part, [part] if part.kind == "event" else []))
    return sorted(rows + alone, key=lambda row: row.lead.position)


def _changes(found: list[Entry]) -> Iterator[Row]:
    current = failed = earlier = None
    for entry in found:
        if entry.topic == "payment_intent.failed" and failed and failed.lead.closed_at == entry.at:
            current, failed = failed, None
        elif not (current and _is_effect(entry, current)):
            yield (current := Row(entry, earlier=earlier))
            failed = current if entry.topic == AttemptStatus.FAILED else failed
        if entry.kind == "event":
            current.events.append(entry)
            earlier = entry.event["data"] if entry.topic.startswith("subscription.") else earlier


def _is_effect(entry: Entry, row: Row) -> bool:
    if entry.topic not in _EFFECTS or any(each.topic == entry.topic for each in row.events):
        return False
    if not row.events:
        return row.lead.kind == "payment" and entry.topic == "payment.received"
    cause = row.events[-1]
    has_told_all = cause.topic.startswith("subscription.") and cause.topic != _AUTHORIZED
    if entry.topic == "subscription.updated" and has_told_all:
        return False  # a second change within the same second
    return cause.at == entry.at and cause.event.get("actor") == entry.event.get("actor")


def _is_a_wait(row: Row) -> bool:
    """When a period ends, access is carried on until its renewal has been charged."""
    return row.headline.title == headlines.ACCESS_PROLONGED and row.by == SCHEDULE.label


def _next_charge(entry: Entry, rows: list[Row]) -> Row | None:
    charges = (row for row in rows if row.lead.kind in ("payment", "attempt"))
    return next((row for row in charges if row.lead.position > entry.position), None)


def _host(part: Entry, rows: list[Row]) -> Row | None:
    if part.topic in _PRELUDES:
        created = (row for row in rows if row.lead.topic == "subscription.created")
        return _next_charge(part, rows) or next((r for r in created if r.lead.at == part.at), None)
    if part.topic in _PAID:
        suitable = [row for row in rows if row.lead.kind == "payment"]
    else:
        suitable = [row for row in rows if row.lead.topic == _COMPANIONS[part.topic]]
    said = " ".join([*part.hashes, (part.body or "").lower()])
    same_hash = [row for row in suitable if any(each and each in said for each in row.lead.hashes)]
    near = [row for row in suitable if _apart(part, row.lead) <= HOUR]
    return min(
        same_hash or near,
        key=lambda row: (_apart(part, row.lead), row.lead.position < part.position),
        default=None,
    )


def _apart(one: Entry, other: Entry) -> int:
    return abs((one.closed_at or one.at) - (other.closed_at or other.at))
