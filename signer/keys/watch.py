"""Keeps the alerts about a key service true, also while nothing is being billed."""

import threading
import time

from signer.alerts import Alerts, Kind
from signer.keys.remote import RemoteKey

POLLS_PER_CHECK = 150  # a service may charge for each signature
POLLS_PER_RETRY = 5


def watch(key: RemoteKey, alerts: Alerts, poll_seconds: float, stop: threading.Event) -> None:
    """Runs in a thread of its own, so that the tracker never waits for a check."""
    checked_at = float("-inf")
    while not stop.is_set():
        polls = POLLS_PER_RETRY if key.trouble else POLLS_PER_CHECK
        if time.monotonic() - checked_at >= polls * poll_seconds:
            key.check()
            checked_at = time.monotonic()
        trouble = key.trouble
        if trouble and not stop.is_set():  # stopping cuts a check short
            alerts.report(trouble)
        alerts.clear(*{Kind.KEY_UNAVAILABLE, Kind.WRONG_KEY} - {trouble and trouble.kind})
        stop.wait(poll_seconds)
