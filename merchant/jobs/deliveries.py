"""Sending the outbox. Each endpoint has a thread of its own, so a slow one delays only itself."""

import logging
import math
import threading
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass

from merchant import webhooks
from merchant.context import Context
from merchant.jobs import set_aside
from merchant.jobs.turn import Turn
from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.calendar import HOUR
from merchant.storage import alerts, controls, inbox, timers
from merchant.storage.outages import is_outage
from merchant.storage.records import Delivery, Endpoint, Event
from merchant.storage.tables import deliveries, endpoints
from merchant.storage.transaction import Condition, Transaction
from merchant.vault import WrongKey
from paycycle.outbound import Session

log = logging.getLogger(__name__)

# The waits between tries, a little over three days in all.
RETRY_SECONDS = (5, 60, 300, 1800, 2 * HOUR, 5 * HOUR, 10 * HOUR, 14 * HOUR, 20 * HOUR, 24 * HOUR)
ALERT_AFTER_TRIES = 3
LEASE_SECONDS = 3 * webhooks.TIMEOUT_SECONDS
# After a 429 that names no time, the endpoint's other deliveries wait this long at most.
THROTTLED_SECONDS = 60
# An endpoint that asks for a longer pause is as good as failing.
ALERT_AFTER_PAUSE = 300
# Successes in a row are recorded together, up to this many and for this long. A crash repeats them.
GROUP = 50
GROUP_SECONDS = 0.25
# The rest after each group during a flood of callbacks: booking is what gives customers access.
YIELD_SECONDS = 1.0


@dataclass
class _Trouble:
    """How an endpoint has fared since its last success, whichever deliveries were tried."""

    failures: int = 0
    paused_at: int = 0
    paused_until: int = 0

    @classmethod
    def of(cls, tx: Transaction, endpoint: Endpoint) -> "_Trouble":
        """An endpoint that has been given another URL starts afresh."""
        url, values = controls.get(tx, f"endpoint {endpoint.id}") or (None, {})
        return cls(**values) if url == endpoint.url else cls()

    def save(self, tx: Transaction, endpoint: Endpoint) -> None:
        value = [endpoint.url, asdict(self)] if self.failures else None
        controls.put(tx, f"endpoint {endpoint.id}", value)

    def is_paused(self, now: int) -> bool:
        # A pause that begins in the future was set by a clock that was ahead.
        return self.paused_at - LEASE_SECONDS <= now < self.paused_until


class Courier:
    def __init__(self) -> None:
        self._threads: dict[str, threading.Thread] = {}

    def dispatch(self, context: Context, turn: Turn) -> None:
        self._threads = {id: thread for id, thread in self._threads.items() if thread.is_alive()}
        with context.database.read() as tx:
            free = tx.find(Endpoint, endpoints.c.enabled, _is_free())
            ready = [each.id for each in free if _due(tx, turn, each, context.clock.now())]
        for id in ready:
            if id not in self._threads:
                self._threads[id] = threading.Thread(target=_drain, args=(context, turn, id))
                self._threads[id].start()
        if turn.forced:
            self.join()

    def join(self) -> None:
        for thread in self._threads.values():
            thread.join()


def _is_free() -> Condition:
    return timers.is_free(endpoints.c.busy_until, LEASE_SECONDS)


def _drain(context: Context, turn: Turn, endpoint_id: str) -> None:
    this = endpoints.update().where(endpoints.c.id == endpoint_id)
    try:
        with context.database.write() as tx:
            free = this.where(_is_free())
            if not tx.execute(free.values(busy_until=time.time() + LEASE_SECONDS)).rowcount:
                return
        # Only what is due now, so that a failing endpoint cannot keep one run going for ever.
        now = context.clock.now()
        while not turn.stop.is_set() and _deliver_group(context, turn, endpoint_id, now):
            with context.database.read() as tx:
                flooded = inbox.is_flooded(tx)
            if flooded and not turn.forced:
                turn.stop.wait(YIELD_SECONDS)
        with context.database.write() as tx:
            tx.execute(this.values(busy_until=0))
    except Exception:
        log.exception("could not deliver to %s; its lease will run out", endpoint_id)


def _deliver_group(context: Context, turn: Turn, endpoint_id: str, due_by: int) -> bool:
    """Send some, one after another. Returns whether there may be more."""
    with context.database.read() as tx:
        endpoint = tx.get(Endpoint, endpoint_id)
        if not (endpoint and endpoint.enabled):
            return False
        due = _due(tx, turn, endpoint, due_by, GROUP)
        events = {each.id: each for each in tx.find_in(Event, "id", [d.event_id for d in due])}
    results, record_at = {}, time.monotonic() + GROUP_SECONDS
    with webhooks.new_session() as session:
        for delivery in due:
            result = _post(context, endpoint, events[delivery.event_id], session)
            if result.status_code is None and turn.stop.is_set():
                break  # we cut it short ourselves, which is no failure of the endpoint's
            results[delivery.id] = result
            if result.error is not None or turn.stop.is_set() or time.monotonic() > record_at:
                break
    if results:
        _record_what_can_be(context, turn, endpoint_id, results)
    return bool(results)


def _post(context: Context, endpoint: Endpoint, event: Event, session: Session) -> webhooks.Result:
    sealed = [endpoint.secret]
    if endpoint.previous_secret and (endpoint.previous_expires_at or 0) > context.clock.now():
        sealed.append(endpoint.previous_secret)
    try:
        secrets = [context.vault.open(each) for each in sealed]
    except WrongKey as error:
        return webhooks.Result(None, str(error))
    return webhooks.post(endpoint.url, secrets, event.id, event.body, session)


def _record_what_can_be(
    context: Context, turn: Turn, endpoint_id: str, results: Mapping[str, webhooks.Result]
) -> None:
    try:
        _record(context, endpoint_id, results)
    except Exception as error:
        if is_outage(error):
            raise
        for id, result in results.items():
            with set_aside.on_failure(turn, id):
                _record(context, endpoint_id, {id: result})
    else:
        for id in results:
            turn.resting.pop(id, None)


def _record(context: Context, endpoint_id: str, results: Mapping[str, webhooks.Result]) -> None:
    """Store how these deliveries went. Only the last can be a failure, since one ends a group."""
    with context.database.write() as tx:
        now, endpoint = context.clock.now(), tx.get(Endpoint, endpoint_id, lock=True)
        if not endpoint:
            return  # deleted meanwhile
        endpoint.busy_until = time.time() + LEASE_SECONDS
        if any(result.error is None for result in results.values()):
            if _Trouble.of(tx, endpoint).failures:
                _Trouble().save(tx, endpoint)
            alerts.solve(tx, AlertKind.WEBHOOK_FAILING, endpoint.id)
        for delivery in tx.find_in(Delivery, "id", results, lock=True):
            _note_try(tx, endpoint, delivery, results[delivery.id], now)


def _note_try(
    tx: Transaction, endpoint: Endpoint, delivery: Delivery, result: webhooks.Result, now: int
) -> None:
    attempt = {"at": now, "status_code": result.status_code, "error": result.error}
    delivery.attempts = [*delivery.attempts, attempt]
    if result.error is None:
        delivery.status, delivery.next_attempt_at = "delivered", None
        return
    tries, trouble = len(delivery.attempts), _Trouble.of(tx, endpoint)
    pause = _pause_asked_for(result, trouble)
    _Trouble(trouble.failures + 1, now, now + pause).save(tx, endpoint)
    if tries > len(RETRY_SECONDS):
        delivery.status, delivery.next_attempt_at = "failed", None
    else:
        delivery.next_attempt_at = now + max(RETRY_SECONDS[tries - 1], pause)
    gone = result.status_code == 410  # the Standard Webhooks way to unsubscribe
    endpoint.enabled = endpoint.enabled and not gone
    failing = trouble.failures + 1 >= ALERT_AFTER_TRIES or pause > ALERT_AFTER_PAUSE
    # Alerts are delivered as events too. One that cannot be delivered raises no alert by itself, or
    # each alert would cause the next.
    if gone or failing or (tries >= ALERT_AFTER_TRIES and delivery.event_type != "operator.alert"):
        state = "was disabled" if gone else "is failing"
        message = f"{webhooks.origin(endpoint.url)} {state}: {result.error}"
        alert = Alert(
            kind=AlertKind.WEBHOOK_FAILING, subject=endpoint.id, message=message, raised_at=now
        )
        alerts.raise_alert(tx, alert)


def _pause_asked_for(result: webhooks.Result, earlier: _Trouble) -> int:
    if result.retry_after is not None:
        return math.ceil(result.retry_after)
    if result.status_code == 429:
        return min(RETRY_SECONDS[0] << min(earlier.failures, 10), THROTTLED_SECONDS)
    return 0


def _due(
    tx: Transaction, turn: Turn, endpoint: Endpoint, now: int, limit: int = 1
) -> list[Delivery]:
    due = [deliveries.c.endpoint_id == endpoint.id, deliveries.c.next_attempt_at <= now]
    if resting := set_aside.resting(turn):
        due.append(deliveries.c.id.not_in(resting))
    order = [deliveries.c.next_attempt_at, deliveries.c.id]
    found = tx.find(Delivery, *due, order_by=order, limit=limit)
    return found if found and not _Trouble.of(tx, endpoint).is_paused(now) else []
