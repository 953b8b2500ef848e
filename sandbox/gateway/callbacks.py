"""Delivering callbacks, with the vendor's retries and whatever faults a test asks for."""

import json
import os
import sched
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Any, Self

import requests

from paycycle.clock import Clock
from sandbox.gateway.signing import Credentials

# Seconds of business time after the first try.
SCHEDULE = (0, 15, 30, 180, 300, 600)
TIMEOUT_SECONDS = 10
SENDERS = 4


@dataclass(frozen=True)
class Callback:
    url: str
    body: dict[str, Any]


@dataclass
class _Delivery:
    callback: Callback
    tries: int = 0
    first_try: int = 0
    headers: dict[str, str] = field(default_factory=dict)


class Courier:
    """Sends callbacks from threads of its own while its `with` block lasts.

    `hook` is asked about each new callback, and returns a delay in real seconds for every copy to
    send: `[]` drops it, `[0, 0]` repeats it, `[2]` delays it, and random delays reorder.
    `counts` has how many were `delivered`, `refused` (each try) and `abandoned`.
    """

    def __init__(self, credentials: Credentials, clock: Clock) -> None:
        self.hook: Callable[[Callback], Sequence[float]] = lambda callback: [0]
        self.counts: Counter[str] = Counter()
        self._credentials = credentials
        self._clock = clock
        self._lock = threading.Lock()
        self._held: list[Callback] | None = None
        self._unfinished = 0
        self._ready: SimpleQueue[_Delivery | None] = SimpleQueue()
        self._delayed = sched.scheduler(time.monotonic)
        self._retries = sched.scheduler(clock.now)
        self._stop = threading.Event()
        jobs = [self._run_timers, *[self._run_sender] * SENDERS]
        self._threads = [threading.Thread(target=job, daemon=True) for job in jobs]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stop.set()
        for _ in range(SENDERS):
            self._ready.put(None)
        for thread in self._threads:
            thread.join()

    @property
    def idle(self) -> bool:
        """Whether nothing is on its way or waiting for a retry. Held callbacks do not count."""
        return not self._unfinished

    def hold(self) -> None:
        """Keep new callbacks back until `release`."""
        with self._lock:
            self._held = self._held or []

    def release(self) -> None:
        with self._lock:
            held, self._held = self._held or [], None
        for callback in held:
            self.send(callback)

    def send(self, callback: Callback) -> None:
        with self._lock:
            if self._held is not None:
                self._held.append(callback)
                return
        delays = self.hook(callback)
        with self._lock:
            self._unfinished += len(delays)
        for delay in delays:
            if delay:
                self._delayed.enter(delay, 0, self._ready.put, (_Delivery(callback),))
            else:
                self._ready.put(_Delivery(callback))

    def _run_timers(self) -> None:
        while not self._stop.wait(0.05):
            self._delayed.run(blocking=False)
            self._retries.run(blocking=False)

    def _run_sender(self) -> None:
        with requests.Session() as session:
            session.trust_env = False
            # So that a rehearsal can go through an HTTPS proxy with a certificate of its own.
            session.verify = os.environ.get("REQUESTS_CA_BUNDLE") or True
            while (delivery := self._ready.get()) and not self._stop.is_set():
                self._record(delivery, self._post(session, delivery))

    def _post(self, session: requests.Session, delivery: _Delivery) -> bool:
        # Spaced unlike either of Python's usual forms, so only the raw bytes can verify.
        body = json.dumps(
            delivery.callback.body, separators=(", ", ":"), ensure_ascii=False
        ).encode()
        if not delivery.tries:
            delivery.first_try = self._clock.now()
        try:
            request = requests.Request("POST", delivery.callback.url, data=body).prepare()
            # A retry keeps its first timestamp, which is the harder case for a merchant.
            delivery.headers = delivery.headers or self._credentials.headers(
                "POST", request.path_url, body
            )
            request.headers.update(delivery.headers | {"Content-Type": "application/json"})
            reply = session.send(request, timeout=TIMEOUT_SECONDS, allow_redirects=False)
        except (OSError, ValueError):
            return False
        return reply.status_code == 200 and reply.content == b"success"

    def _record(self, delivery: _Delivery, accepted: bool) -> None:
        delivery.tries += 1
        with self._lock:
            self.counts["delivered" if accepted else "refused"] += 1
            if accepted or delivery.tries == len(SCHEDULE):
                self.counts["abandoned"] += not accepted
                self._unfinished -= 1
            else:
                due = delivery.first_try + SCHEDULE[delivery.tries]
                self._retries.enterabs(due, 0, self._ready.put, (delivery,))
