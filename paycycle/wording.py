"""Counts and lengths of time, as people read them."""

_SPANS = ((86400, "day"), (3600, "hour"), (60, "minute"), (1, "second"))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def span(seconds: float) -> str:
    size, unit = next((each for each in _SPANS if seconds >= each[0]), _SPANS[-1])
    return counted(max(int(seconds // size), 0), unit)
