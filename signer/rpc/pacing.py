"""Spacing the calls to one URL, by its configured limit and by what its refusals have taught."""

import threading
import time
from collections import deque
from collections.abc import Callable

from signer.rpc import priority

HEADROOM = 1.1  # calls that leave evenly do not arrive evenly
SLOWDOWN = 1.5
FIRST_GAP = 0.25  # the widest gap between calls that a first refusal can cause
MAX_GAP = 1.0
HALF_LIFE = 20.0
QUIET_GAPS = 3  # how long billing has to be quiet before a reading may take a turn


class Pacer:
    """A learned gap fades, and fades more slowly after a provider has made us wait for long."""

    def __init__(self, per_second: float | None, sleep: Callable[[float], None]) -> None:
        self._least = HEADROOM / per_second if per_second else 0.0
        self._sleep = sleep
        self._lock = threading.Lock()
        self._recent: deque[float] = deque([float("-inf")], maxlen=1000)
        self._learned, self._learned_at, self._half_life = 0.0, float("-inf"), HALF_LIFE
        self._billing_at = float("-inf")

    def wait(self) -> None:
        yielding = priority.is_yielding()
        while (
            yielding
            and (delay := self._billing_at + QUIET_GAPS * self._gap() - time.monotonic()) > 0
        ):
            self._sleep(min(delay, priority.time_left()))
        if not yielding:
            self._billing_at = time.monotonic()
        # Held while sleeping, so that threads which wake late cannot leave together.
        with self._lock:
            if (delay := self._recent[-1] + self._gap() - time.monotonic()) > 0:
                self._sleep(delay)
            self._recent.append(time.monotonic())
        if not yielding:
            self._billing_at = time.monotonic()

    def slow_down(self, penalty: float) -> None:
        """A call was throttled, and has to wait `penalty` seconds."""
        now = time.monotonic()
        if now - self._learned_at < 1:
            return  # calls that were refused together count as one refusal
        last_second = sum(now - each < 1 for each in list(self._recent))
        too_fast = max(self._gap(), min(1 / max(last_second, 1), FIRST_GAP / SLOWDOWN))
        self._learned, self._learned_at = min(too_fast * SLOWDOWN, MAX_GAP), now
        self._half_life = HALF_LIFE * max(1, penalty / 5)

    def _gap(self) -> float:
        faded: float = 0.5 ** ((time.monotonic() - self._learned_at) / self._half_life)
        return max(self._least, self._learned * faded)
