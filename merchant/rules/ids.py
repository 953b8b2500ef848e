"""Prefixed IDs that sort by the real time at which they were made."""

import secrets
import threading
import time

_lock = threading.Lock()
_last = 0


def new_id(prefix: str) -> str:
    global _last
    with _lock:
        _last = microseconds = max(_last + 1, time.time_ns() // 1000)
    return f"{prefix}_{microseconds:014x}{secrets.token_hex(6)}"


def made_after(id: str, prefix: str, seconds: int) -> tuple[str, str]:
    """The range of the IDs with this prefix that were made within `seconds` after that one."""
    start = int(id.partition("_")[2][:14], 16)
    return f"{prefix}_{start:014x}", f"{prefix}_{start + seconds * 10**6:014x}"


def is_newer(one: str, other: str) -> bool:
    """Whether the first was made after the second, whatever their prefixes."""
    return one.partition("_")[2] > other.partition("_")[2]
