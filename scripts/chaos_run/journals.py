"""Losing the signer's journal, or putting an older copy in its place, while it bills."""

import json
import sqlite3
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

from sandbox.stack import Stack
from scripts.chaos_run.crashes import Crashes
from scripts.chaos_run.faults import Deck, Fault
from scripts.chaos_run.proxy import Call, Reply

# The chains here would otherwise settle a batch before the signer is back to be asked about it.
# So blocks, or news of them, are kept back until the merchant has asked, and for a while after.
UNTIL_ASKED_SECONDS = 20.0
AFTER_ASKED_SECONDS = 4.0


class Journals:
    """`losses` holds the time of each. The delays keep blocks, or news of them, back for a time."""

    def __init__(
        self, stack: Stack, deck: Deck, crashes: Crashes, delays: Sequence[Callable[[float], None]]
    ) -> None:
        self.losses: list[float] = []
        self._deck, self._crashes, self._delays = deck, crashes, delays
        self._journal = stack.directory / "signer.db"
        self._backup = stack.directory / "signer-backup.db"
        self._lock = threading.Lock()
        self._forgotten: dict[str, Callable[[float], None]] = {}

    def back_up(self) -> None:
        with self._lock:
            self._copy()

    def disturb(self, fault: Fault, call: Call, accepted: Callable[[Reply], bool]) -> Reply | None:
        """Let the signer take a batch, then make it forget. Its answer is mostly lost too."""
        random = self._deck.random
        with self._lock:
            if fault is Fault.JOURNAL_ROLLED_BACK and random.random() < 0.5:
                self._copy()  # the hardest copy to tell from the journal that the merchant saw
            delay = random.choice(self._delays)
            delay(UNTIL_ASKED_SECONDS)
            reply = call.forward()
            if not reply or not accepted(reply):
                delay(0)
                self._deck.played(fault, took_effect=False)
                return reply

            def forget() -> None:
                self._replace(fault)
                self._forgotten[json.loads(call.body)["requestId"]] = delay

            replaced = self._crashes.restart_signer(forget)
            self._deck.played(fault, took_effect=replaced)
        return reply if random.random() < 0.25 else None

    def on_answer(self, call: Call) -> None:
        """The signer has answered this question about a batch."""
        if delay := self._forgotten.pop(urlsplit(call.target).path.rpartition("/")[2], None):
            delay(AFTER_ASKED_SECONDS)

    def _copy(self) -> None:
        self._backup.unlink(missing_ok=True)
        with closing(sqlite3.connect(self._journal, timeout=30)) as journal:
            journal.execute("VACUUM INTO ?", [str(self._backup)])

    def _replace(self, fault: Fault) -> None:
        self.losses.append(time.time())
        for suffix in ("", "-wal", "-shm"):
            if (part := Path(f"{self._journal}{suffix}")).exists():
                part.rename(part.with_name(f"lost-{len(self.losses)}.db{suffix}"))
        if fault is Fault.JOURNAL_ROLLED_BACK:
            self._journal.write_bytes(self._backup.read_bytes())
