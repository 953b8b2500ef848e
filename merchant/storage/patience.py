"""How long one exchange with PostgreSQL may take before the server is taken to be gone."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

STATEMENT_SECONDS = 30
# For work on whole tables: a migration, a backup, a move or an export.
BULK_SECONDS = 3600

_seconds: ContextVar[float | None] = ContextVar("patience", default=None)


def seconds() -> float:
    return _seconds.get() or STATEMENT_SECONDS


@contextmanager
def waiting_at_most(limit: float) -> Iterator[None]:
    """Another limit for each of this thread's statements. It also works as a decorator."""
    token = _seconds.set(limit)
    try:
        yield
    finally:
        _seconds.reset(token)
