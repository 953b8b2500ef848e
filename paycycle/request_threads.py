"""Letting a request wait for another service without taking a thread from the other requests."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

MOST_WAITING = 128

current: ContextVar["RequestThreads | None"] = ContextVar("request_threads", default=None)


class TooManyWaiting(Exception):
    """The request should fail at once, since so many before it are still waiting."""


class RequestThreads:
    """The size of a server's pool: its usual threads, and one more for each request that waits."""

    def __init__(self, usual: int, resize: Callable[[int], None]) -> None:
        self._usual, self._resize = usual, resize
        self._waiting, self._closed = 0, False
        self._lock = threading.Lock()

    def add_waiting(self, change: int) -> None:
        with self._lock:
            if self._waiting + change > MOST_WAITING:
                raise TooManyWaiting
            self._waiting += change
            if not self._closed:
                self._resize(self._usual + self._waiting)

    def close(self) -> None:
        with self._lock:
            self._closed = True


@contextmanager
def waiting() -> Iterator[None]:
    """Wrap a wait of unknown length in this. It may be nested.

    On any thread but a request thread of our own server it does nothing.
    """
    threads = current.get()
    if threads is None:
        yield
        return
    threads.add_waiting(1)
    token = current.set(None)
    try:
        yield
    finally:
        current.reset(token)
        threads.add_waiting(-1)
