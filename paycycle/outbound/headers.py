"""The reply headers that speak of time."""

import re
import time
from datetime import UTC
from email.utils import parsedate_to_datetime

import requests


def retry_after(response: requests.Response, *, at_most: float) -> float | None:
    """The seconds that `Retry-After` asks us to wait, or None if it is absent or unreadable."""
    value = response.headers.get("Retry-After", "").strip()
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", value):
        return min(float(value), at_most)
    if (moment := _http_date(value)) is None:
        return None
    # Counted from the server's own clock, so that an error in ours does not change the wait.
    return min(max(moment - (server_time(response) or time.time()), 0), at_most)


def server_time(response: requests.Response) -> float | None:
    """The `Date` header in Unix seconds, or None if it is absent or unreadable."""
    return _http_date(response.headers.get("Date", ""))


def _http_date(value: str) -> float | None:
    try:
        moment = parsedate_to_datetime(value)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None
