"""On whose behalf this thread works. A request or a command sets it, and storage records it.

Where nobody has set it, as in the worker's threads, it is the schedule.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING

from merchant.rules.actors import SCHEDULE, Actor

if TYPE_CHECKING:
    from merchant.storage.transaction import Transaction

Hook = Callable[["Transaction"], None]


@dataclass
class Acting:
    actor: Actor
    how: str | None = None  # the request or command, which holds no value that was sent with it
    before_commit: Hook | None = None  # logs the change in its own transaction
    is_logged: bool = False


_current: ContextVar[Acting] = ContextVar("acting")


def current() -> Acting:
    return _current.get(None) or Acting(SCHEDULE)


@contextmanager
def on_behalf_of(
    actor: Actor, how: str | None = None, before_commit: Hook | None = None
) -> Iterator[None]:
    token = _current.set(Acting(actor, how, before_commit))
    try:
        yield
    finally:
        _current.reset(token)
