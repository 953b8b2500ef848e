"""Sending the outbox. Each endpoint has a thread of its own, so a slow one delays only itself."""

import logging
import threading
import time

from merchant import webhooks
from merchant.context import Context
from merchant.jobs.turn import Turn
from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.calendar import HOUR
from merchant.storage import alerts
from merchant.storage.records import Delivery, Endpoint, Event
from merchant.storage.tables import deliveries, endpoints
from merchant.storage.transaction import Transaction
from merchant.vault import WrongKey

log = logging.getLogger(__name__)

# The waits between tries, a little over three days in all.
RETRY_SECONDS = (5, 60, 300, 1800, 2 * HOUR, 5 * HOUR, 10 * HOUR, 14 * HOUR, 20 * HOUR, 24 * HOUR)
ALERT_AFTER_TRIES = 3
LEASE_SECONDS = 3 * webhooks.TIMEOUT_SECONDS


class Courier:
    def __init__(self) -> None:
        self._threads: dict[str, threading.Thread] = {}

    def dispatch(self, context: Context, turn: Turn) -> None:
        self._threads = {id: thread for id, thread in self._threads.items() if thread.is_alive()}
        with context.database.read() as tx:
            free = tx.find(Endpoint, endpoints.c.enabled, endpoints.c.busy_until < time.time())
            ready = [each.id for each in free if _next_due(tx, each.id, context.clock.now())]
        for id in ready:
            if id not in self._threads:
                self._threads[id] = threading.Thread(target=_drain, args=(context, turn, id))
                self._threads[id].start()
        if turn.forced:
            self.join()

    def join(self) -> None:
        for thread in self._threads.values():
            thread.join()


def _drain(context: Context, turn: Turn, endpoint_id: str) -> None:
    this = endpoints.update().where(endpoints.c.id == endpoint_id)
    try:
        with context.database.write() as tx:
            free = this.where(endpoints.c.busy_until < time.time())
            if not tx.execute(free.values(busy_until=time.time() + LEASE_SECONDS)).rowcount:
                return
        # Only what is due now, so that a failing endpoint cannot keep one run going for ever.
        now = context.clock.now()
        while not turn.stop.is_set() and _deliver_next(context, endpoint_id, now):
            pass
        with context.database.write() as tx:
            tx.execute(this.values(busy_until=0))
    except Exception:
        log.exception("could not deliver to %s; its lease will run out", endpoint_id)


def _deliver_next(context: Context, endpoint_id: str, due_by: int) -> bool:
    with context.database.read() as tx:
        endpoint, delivery = tx.get(Endpoint, endpoint_id), _next_due(tx, endpoint_id, due_by)
        if not (endpoint and endpoint.enabled and delivery):
            return False
        event = tx.require(Event, delivery.event_id)
    sealed = [endpoint.secret]
    if endpoint.previous_secret and (endpoint.previous_expires_at or 0) > context.clock.now():
        sealed.append(endpoint.previous_secret)
    try:
        secrets = [context.vault.open(each) for each in sealed]
        result = webhooks.post(endpoint.url, secrets, event.id, event.body)
    except WrongKey as error:
        result = webhooks.Result(None, str(error))
    with context.database.write() as tx:
        _record(tx, endpoint_id, delivery.id, result, context.clock.now())
    return True


def _record(
    tx: Transaction, endpoint_id: str, delivery_id: str, result: webhooks.Result, now: int
) -> None:
    endpoint = tx.get(Endpoint, endpoint_id, lock=True)
    delivery = tx.get(Delivery, delivery_id, lock=True)
    if not (endpoint and delivery):
        return  # deleted meanwhile
    endpoint.busy_until = time.time() + LEASE_SECONDS
    delivery.attempts = [*delivery.attempts, {"at": now, **result._asdict()}]
    tries = len(delivery.attempts)
    if result.error is None:
        delivery.status, delivery.next_attempt_at = "delivered", None
        alerts.solve(tx, AlertKind.WEBHOOK_FAILING, endpoint.id)
        return
    if tries > len(RETRY_SECONDS):
        delivery.status, delivery.next_attempt_at = "failed", None
    else:
        delivery.next_attempt_at = now + RETRY_SECONDS[tries - 1]
    gone = result.status_code == 410  # the Standard Webhooks way to unsubscribe
    endpoint.enabled = endpoint.enabled and not gone
    # An alert is an event too, and one about failing to deliver an alert would feed itself.
    if gone or (tries >= ALERT_AFTER_TRIES and delivery.event_type != "operator.alert"):
        state = "was disabled" if gone else "is failing"
        message = f"{webhooks.origin(endpoint.url)} {state}: {result.error}"
        alert = Alert(
            kind=AlertKind.WEBHOOK_FAILING, subject=endpoint.id, message=message, raised_at=now
        )
        alerts.raise_alert(tx, alert)


def _next_due(tx: Transaction, endpoint_id: str, now: int) -> Delivery | None:
    due = deliveries.c.endpoint_id == endpoint_id, deliveries.c.next_attempt_at <= now
    found = tx.find(
        Delivery, *due, order_by=[deliveries.c.next_attempt_at, deliveries.c.id], limit=1
    )
    return found[0] if found else None
