"""What a job knows about the run that it is in."""

import logging
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from sqlalchemy.exc import OperationalError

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


def _succeeds(chunk: Sequence[T], work: Callable[[Sequence[T]], object]) -> bool:
    try:
        work(chunk)
    except OperationalError:
        raise  # the database is at fault, not the records
    except Exception:
        log.exception("could not process %d records", len(chunk))
        return False
    return True
