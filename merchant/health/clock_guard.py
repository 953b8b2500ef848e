"""This host's clock against the gateway's, so that a wrong one does nothing that cannot be undone.

Each reply of the gateway carries its time. Between replies that time is carried forward on the
monotonic clock, so a jump of ours shows at once and with no call.
"""

import time
from dataclasses import dataclass

import requests

from paycycle import outbound
from paycycle.clock import Clock


@dataclass
class ClockGuard:
    limit: float = 0  # seconds; 0 turns it off
    answered: bool = False  # whether the gateway has replied to this process at all
    # Set while the gateway cannot be asked, and there is reason to think that the clock is wrong.
    in_doubt: bool = False
    # Business time when the clock was last known to be right.
    last_trusted: int | None = None
    _gateway_offset: float | None = None  # its time, less the monotonic clock

    def note_reply(self, response: requests.Response, **_: object) -> None:
        """A response hook for the gateway's session."""
        theirs = outbound.server_time(response)
        if theirs is not None and "Age" not in response.headers:  # a cached reply's time is old
            self._gateway_offset = theirs + 0.5 - time.monotonic()  # the header is rounded down
        self.answered, self.in_doubt = True, False

    def skew(self) -> float | None:
        """The seconds by which we are ahead, or None if the gateway has never told its time."""
        if self._gateway_offset is None:
            return None
        return time.time() - (time.monotonic() + self._gateway_offset)

    @property
    def is_wrong(self) -> bool:
        return bool(self.limit) and (self.in_doubt or abs(self.skew() or 0) > self.limit)


@dataclass(frozen=True)
class GuardedClock:
    """While the guard objects, gives the earlier of the two clocks, so that nothing ends early.

    It is never earlier than the last trusted moment, in case the gateway's clock is the wrong one.
    """

    inner: Clock
    guard: ClockGuard

    def now(self) -> int:
        now, guard = self.inner.now(), self.guard
        if guard.last_trusted is None or not guard.is_wrong:
            return now
        skew = guard.skew()
        earlier = guard.last_trusted if skew is None else now - int(max(skew, 0))
        return max(guard.last_trusted, earlier)
