"""Times written as text, in the forms that servers commonly use."""

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone

# Other abbreviations are refused, since CST alone is three zones.
_ZONE = re.compile(
    r"(?<![a-z])(?:UTC|GMT)(?:([+-])([0-9]{1,2})(?::?([0-5][0-9]))?)?(?= [0-9]{4}$|$)", re.I
)
# None has day and month both as numbers before the year, where their order would be a guess.
_FORMATS = (
    "%Y-%m-%d %H:%M:%S",  # without leading zeros
    "%a, %d %b %Y %H:%M:%S",  # HTTP and mail
    "%a, %d %b %Y %H:%M:%S %z",
    "%a %b %d %H:%M:%S %Y",  # Java's Date
    "%b %d, %Y %I:%M:%S %p",  # Gson
    "%b %d, %Y, %I:%M:%S %p",
)


def parse(text: str) -> datetime:
    """Naive if the text names no zone."""
    text = " ".join(text.replace("/", "-").split())
    zone = _ZONE.search(text)
    moment = _read(" ".join(_ZONE.sub("", text).split()))
    if not zone or moment.tzinfo:
        return moment
    offset = timedelta(hours=int(zone[2] or 0), minutes=int(zone[3] or 0))
    if offset >= timedelta(days=1):
        raise ValueError("a time")
    return moment.replace(tzinfo=timezone(-offset if zone[1] == "-" else offset))


def _read(text: str) -> datetime:
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    for form in _FORMATS:
        with suppress(ValueError):
            return datetime.strptime(text, form)  # noqa: DTZ007 (the profile has the zone)
    raise ValueError("a time")
