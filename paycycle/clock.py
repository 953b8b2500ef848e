"""Business time, in whole Unix seconds. Signatures and network timers use real time instead."""

import time
from pathlib import Path
from typing import Protocol


class Clock(Protocol):
    def now(self) -> int: ...


class SystemClock:
    def now(self) -> int:
        return int(time.time())


class FileClock:
    """The test clock: real time plus the seconds in a file that several processes share."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def offset(self) -> int:
        try:
            return int(self.path.read_text())
        except FileNotFoundError:
            return 0

    def now(self) -> int:
        return int(time.time()) + self.offset()

    def advance(self, seconds: int) -> None:
        # Renamed into place, so that a reader never sees half a number.
        draft = self.path.with_suffix(".draft")
        draft.write_text(str(self.offset() + seconds))
        draft.replace(self.path)
