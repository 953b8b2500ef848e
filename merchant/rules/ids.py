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


def is_newer(one: str, other: str) -> bool:
    """Whether the first was made after the second, whatever their prefixes."""
    return one.partition("_")[2] > other.partition("_")[2]
