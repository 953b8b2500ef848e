"""What a job knows about the run that it is in."""

import logging
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from merchant.storage import database
from merchant.storage.outages import is_outage

T = TypeVar("T")
log = logging.getLogger(__name__)

# Small enough that one transaction keeps a callback waiting for milliseconds only.
CHUNK = 100


class Interrupted(Exception):
    """The worker is stopping. What is left undone waits for the next run."""


@dataclass(frozen=True)
class Turn:
    forced: bool = False  # `run-once`: look at everything, whatever its timer says
    stop: threading.Event = field(default_factory=threading.Event)
    heartbeat: Callable[[], None] = lambda: None
    # The records that the job has set aside, and when each is next tried, by the monotonic clock.
    resting: dict[str, float] = field(default_factory=dict)

    def checkpoint(self) -> None:
        """Call between steps, where nothing is in hand."""
        if self.stop.is_set():
            raise Interrupted
        self.heartbeat()

    def in_chunks(
        self, items: Sequence[T], work: Callable[[Sequence[T]], object], size: int = CHUNK
    ) -> list[T]:
        """Do `work` a chunk at a time, and return the items on which it raises.

        A chunk that fails is repeated item by item, so that one bad record holds up no other.
        """
        failed = []
        for start in range(0, len(items), size):
            self.checkpoint()
            chunk = items[start : start + size]
            if not _succeeds(chunk, work):
                failed += [item for item in chunk if not _succeeds([item], work)]
        return failed


def log_failure(name: str, error: Exception) -> None:
    """For an error that ends one round of a thread which then tries again."""
    if is_outage(error):
        log.error("the database is unavailable: %s", database.describe(error))
    else:
        log.error("could not run the %s job", name, exc_info=error)


def _succeeds(chunk: Sequence[T], work: Callable[[Sequence[T]], object]) -> bool:
    try:
        work(chunk)
    except Exception as error:
        if is_outage(error):
            raise  # the database is at fault, not the records
        log.exception("could not process %d records", len(chunk))
        return False
    return True
