"""Marking calls that only read for the merchant, and must never be in billing's way."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

_deadline: ContextVar[float | None] = ContextVar("deadline", default=None)


class OutOfTime(Exception):
    """The time for these calls is up, or billing has needed all that the rate limit gives."""


def yielding(seconds: float) -> AbstractContextManager[None]:
    """Calls made inside wait for billing's, end within `seconds`, and set no URL aside."""
    return _until(time.monotonic() + seconds)


def as_billing() -> AbstractContextManager[None]:
    return _until(None)


@contextmanager
def _until(deadline: float | None) -> Iterator[None]:
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def is_yielding() -> bool:
    return _deadline.get() is not None


def time_left() -> float:
    """Raises `OutOfTime` if there is none. Billing's calls have no deadline but their own."""
    deadline = _deadline.get()
    if deadline is None:
        return float("inf")
    if (left := deadline - time.monotonic()) <= 0:
        raise OutOfTime("the nodes had no time to spare for reading")
    return left
