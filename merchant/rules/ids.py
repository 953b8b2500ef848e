"""Prefixed IDs that sort by the real time at which they were made."""

import os
import secrets
import threading
import time

RANDOM_BYTES = 6
# Each call for random bytes lets another thread take over, so one call serves this many IDs.
DRAWN_TOGETHER = 256

_lock = threading.Lock()
_last = 0
_endings: list[str] = []
os.register_at_fork(after_in_child=_endings.clear)


def new_id(prefix: str) -> str:
    global _last
    with _lock:
        _last = microseconds = max(_last + 1, time.time_ns() // 1000)
        if not _endings:
            drawn = secrets.token_bytes(RANDOM_BYTES * DRAWN_TOGETHER)
            _endings.extend(drawn.hex(" ", RANDOM_BYTES).split())
        return f"{prefix}_{microseconds:014x}{_endings.pop()}"


def made_after(id: str, prefix: str, seconds: int) -> tuple[str, str]:
    """The range of the IDs with this prefix that were made within `seconds` after that one."""
    start = int(id.partition("_")[2][:14], 16)
    return f"{prefix}_{start:014x}", f"{prefix}_{start + seconds * 10**6:014x}"


def is_newer(one: str, other: str) -> bool:
    """Whether the first was made after the second, whatever their prefixes."""
    return one.partition("_")[2] > other.partition("_")[2]
