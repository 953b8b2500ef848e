"""Which alerts people have been told of, and which messages each channel is still owed.

An alert is told when it opens. Its end is told only once it has stayed closed for a while, and
that while grows each time that it comes back, so an alert that flaps sends few messages.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

from pydantic import BaseModel

from merchant.notifications.messages import Message
from merchant.rules.alerts import AlertKind
from merchant.rules.calendar import HOUR

SETTLE_SECONDS = 10
SETTLE_GROWTH = 3
LONGEST_SETTLE_SECONDS = HOUR
FORGET_SECONDS = HOUR
MOST_OWED = 100
FIRST_RETRY_SECONDS = 2
LONGEST_RETRY_SECONDS = 300

Causes = dict[AlertKind, list[tuple[str, str]]]


class Entry(BaseModel):
    kind: AlertKind
    subject: str
    cause: str
    standing: bool = True  # people last heard that it is open
    closed_at: float | None = None
    returns: int = 0


class Outbox(BaseModel):
    owed: list[Message] = []
    failures: int = 0
    retry_at: float = 0
    leased_until: float = 0  # by a process that is sending

    def is_ready(self, now: float, *, forced: bool) -> bool:
        # A time further off than any that we set was set by a clock that was ahead.
        resting = 0 < self.retry_at - now <= LONGEST_RETRY_SECONDS and not forced
        return bool(self.owed) and not resting

    def note_result(self, sent: Collection[str], *, failed: bool, now: float) -> None:
        self.owed = [message for message in self.owed if message.id not in sent]
        pause = min(FIRST_RETRY_SECONDS << min(self.failures, 20), LONGEST_RETRY_SECONDS)
        self.failures, self.retry_at = (self.failures + 1, now + pause) if failed else (0, 0)
        self.leased_until = 0


class Ledger(BaseModel):
    entries: list[Entry] = []
    outboxes: dict[str, Outbox] = {}

    def follow(
        self,
        open_alerts: Mapping[tuple[AlertKind, str], str],
        now: float,
        *,
        partly_read: Collection[AlertKind] = (),
        last_look: bool = False,
    ) -> tuple[Causes, Causes]:
        """Returns the alerts whose opening, and those whose end, is now to be told.

        An alert of a kind that was `partly_read` may be open though it is not given. On a
        `last_look`, one that has closed for the first time is told at once.
        """
        opened: Causes = defaultdict(list)
        cleared: Causes = defaultdict(list)
        known = {(entry.kind, entry.subject): entry for entry in self.entries}
        for (kind, subject), cause in open_alerts.items():
            entry = known.pop((kind, subject), None)
            if entry is None:
                self.entries.append(Entry(kind=kind, subject=subject, cause=cause))
            elif entry.standing:
                entry.closed_at = None
                continue
            else:
                entry.standing, entry.closed_at, entry.cause = True, None, cause
                entry.returns += 1
            opened[kind].append((subject, cause))
        for entry in known.values():
            if entry.kind in partly_read:
                continue
            if entry.closed_at is None or entry.closed_at > now + SETTLE_SECONDS:
                entry.closed_at = now
            settled = now - entry.closed_at >= _settle_seconds(entry)
            if entry.standing and (settled or (last_look and not entry.returns)):
                entry.standing, entry.closed_at = False, now
                cleared[entry.kind].append((entry.subject, entry.cause))
        self.entries = [
            entry
            for entry in self.entries
            if entry.standing or now - (entry.closed_at or 0) < FORGET_SECONDS
        ]
        return opened, cleared

    def owe(self, channel_ids: Collection[str], messages: list[Message]) -> None:
        """A channel that has been down for long keeps the newest."""
        for id in channel_ids if messages else ():
            outbox = self.outboxes.setdefault(id, Outbox())
            outbox.owed = [*outbox.owed, *messages][-MOST_OWED:]

    def as_json(self) -> Any:
        return self.model_dump(mode="json")


def _settle_seconds(entry: Entry) -> float:
    return float(min(SETTLE_SECONDS * SETTLE_GROWTH**entry.returns, LONGEST_SETTLE_SECONDS))
