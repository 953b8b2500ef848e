"""Calling an outside monitor after each healthy billing run. It alerts when the calls stop."""

import logging

import requests

from merchant.context import Context
from merchant.rules.alerts import AlertKind
from paycycle import outbound

log = logging.getLogger(__name__)

SUBJECT = "heartbeat"
TIMEOUT_SECONDS = 10
ALERT_AFTER_FAILURES = 3


class Heartbeat:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.url = context.settings.merchant_heartbeat_url or ""
        self._failures = 0

    def beat(self) -> None:
        try:
            with outbound.Session(timeout=TIMEOUT_SECONDS, max_bytes=None) as session:
                status = session.get(self.url).status_code
            error = None if status < 300 else f"HTTP {status}"
        except outbound.Aborted:
            return
        except requests.RequestException as failure:
            error = str(failure)
        self._failures = self._failures + 1 if error else 0
        problem = f"the heartbeat URL is failing: {error}" if error else None
        if problem:
            log.warning(problem)
        if not problem or self._failures >= ALERT_AFTER_FAILURES:
            self._context.report(AlertKind.NOTIFICATION_FAILING, SUBJECT, problem)
