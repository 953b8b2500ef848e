"""Total deadlines for blocking socket I/O, kept by one thread for the whole process.

A socket's own timeout starts again with every byte, so a peer that trickles can stretch it for
ever. Shutting the socket down from another thread ends any read, write or handshake at once.
"""

import math
import os
import socket
import threading
import time
from contextlib import suppress
from typing import Self


class Deadline:
    """Inside its `with` block, shuts the watched socket down after `seconds`, or on `expire`."""

    def __init__(self, seconds: float) -> None:
        self.at = time.monotonic() + seconds
        self.expired = False
        self._lock = threading.Lock()
        self._socket: socket.socket | None = None

    def __enter__(self) -> Self:
        _watchdog.add(self)
        return self

    def __exit__(self, *_: object) -> None:
        _watchdog.remove(self)
        self.unwatch()

    def remaining(self) -> float:
        """The seconds that are left. Raises `TimeoutError` if there are none."""
        left = self.at - time.monotonic()
        if self.expired or left <= 0:
            raise TimeoutError
        return left

    def watch(self, descriptor: int) -> None:
        # A duplicate, because the owner may close its own and the number be given to another file.
        duplicate = socket.socket(fileno=os.dup(descriptor))
        self.unwatch()
        with self._lock:
            self._socket = duplicate
        self.remaining()

    def unwatch(self) -> None:
        with self._lock:
            watched, self._socket = self._socket, None
        if watched:
            watched.close()

    def expire(self) -> None:
        with self._lock:
            self.expired = True
            if self._socket:
                with suppress(OSError):
                    self._socket.shutdown(socket.SHUT_RDWR)


class _Watchdog:
    def __init__(self) -> None:
        self._reset()
        os.register_at_fork(after_in_child=self._reset)  # a child has none of its parent's threads

    def _reset(self) -> None:
        self._changed = threading.Condition()
        self._deadlines: set[Deadline] = set()
        self._wakes_at = math.inf
        self._started = False

    def add(self, deadline: Deadline) -> None:
        with self._changed:
            if not self._started:
                threading.Thread(target=self._run, name="deadlines", daemon=True).start()
                self._started = True
            self._deadlines.add(deadline)
            if deadline.at < self._wakes_at:
                self._wakes_at = deadline.at
                self._changed.notify()

    def remove(self, deadline: Deadline) -> None:
        with self._changed:
            self._deadlines.discard(deadline)

    def _run(self) -> None:
        with self._changed:
            while True:
                now = time.monotonic()
                if now >= self._wakes_at:
                    for deadline in [each for each in self._deadlines if each.at <= now]:
                        self._deadlines.remove(deadline)
                        deadline.expire()
                    self._wakes_at = min((each.at for each in self._deadlines), default=math.inf)
                self._changed.wait(min(self._wakes_at - now, threading.TIMEOUT_MAX))


_watchdog = _Watchdog()
