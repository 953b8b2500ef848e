"""What a check reports."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from merchant.gateway.errors import WireError
from merchant.ops.doctor.guessing import Draft

MOST_PER_CHECK = 12


class Finding(NamedTuple):
    check: str
    status: Literal["ok", "warning", "failed", "not checked"]
    detail: str
    remedy: str | None = None


def misfits(check: str, errors: Iterable[WireError], draft: Draft) -> Iterator[Finding]:
    """One failure for each kind of error, however many rows had it."""
    kinds: dict[tuple[str, str], WireError] = {}
    for error in errors:
        kinds.setdefault((error.key, str(getattr(error, "value", ""))), error)
    for error in list(kinds.values())[:MOST_PER_CHECK]:
        yield Finding(check, "failed", str(error), draft.remedy(error))
