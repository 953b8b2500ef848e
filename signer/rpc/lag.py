"""Judging a node's newest block against real time, and against what the other URLs show."""

import time
from collections.abc import Sequence
from typing import Protocol


class Head(Protocol):
    @property
    def number(self) -> int: ...

    @property
    def seconds(self) -> float:
        """The block's time, in Unix seconds."""


def age(head: Head) -> float:
    return time.time() - head.seconds


def is_stale(head: Head, tolerance: float) -> bool:
    """With no other URL to compare with, there has to be room for this host's clock as well."""
    return age(head) > 2 * tolerance


def fault(head: Head, others: Sequence[Head], tolerance: float, *, public: bool) -> str | None:
    """Why a node with this head should be passed over for the others, if it should."""

    def is_absurd(one: Head) -> bool:
        # A test chain may really run ahead of time, and then it has the blocks to show for it.
        return age(one) < -tolerance and any(
            abs(age(other)) <= tolerance and (public or other.number >= one.number)
            for other in (head, *others)
        )

    if is_absurd(head):
        return f"shows a block from {in_words(-age(head))} in the future"
    newest = max((other.seconds for other in others if not is_absurd(other)), default=0)
    lag = newest - head.seconds
    return f"is {in_words(lag)} behind another URL" if lag > tolerance else None


def in_words(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} seconds"
