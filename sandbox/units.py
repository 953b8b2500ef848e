"""Amounts and durations as people type and read them."""

import re
from datetime import UTC, datetime

from sandbox.errors import SandboxError

DAY = 86400
MAX_DURATION = 3660 * DAY
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": DAY, "w": 7 * DAY}


def parse_duration(text: str) -> int:
    match = re.fullmatch(r"([0-9]{1,12}) ?([smhdw])", text.strip().lower())
    if not match:
        raise SandboxError(f"{text[:40]!r} is not a duration such as 90s, 15m, 12h, 31d or 2w")
    if (seconds := int(match[1]) * _SECONDS[match[2]]) > MAX_DURATION:
        raise SandboxError("a duration may be at most ten years")
    return seconds


def parse_amount(text: str, decimals: int) -> int:
    match = re.fullmatch(rf"([0-9]{{1,12}})(?:\.([0-9]{{1,{decimals}}}))?", text.strip())
    if not match:
        raise SandboxError(f"{text[:40]!r} is not an amount such as 29.99")
    return int(match[1] + (match[2] or "").ljust(decimals, "0"))


def format_amount(units: int, decimals: int) -> str:
    whole, fraction = divmod(units, 10**decimals)
    return f"{whole}.{str(fraction).rjust(decimals, '0').rstrip('0').ljust(2, '0')}"


def format_time(seconds: int) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M} UTC"
