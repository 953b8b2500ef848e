"""Making and changing webhook endpoints, for the API and the dashboard alike."""

from merchant import catalog, inputs, webhooks
from merchant.rules.alerts import AlertKind
from merchant.rules.errors import NotAllowed
from merchant.rules.ids import new_id
from merchant.storage import activity, alerts, outbox, tables
from merchant.storage.records import Delivery, Endpoint, Event
from merchant.storage.transaction import Transaction
from merchant.vault import Vault

MAX_ENDPOINTS = 32


def create(
    tx: Transaction, vault: Vault, new: inputs.NewEndpoint, now: int
) -> tuple[Endpoint, str]:
    """The endpoint, and its signing secret."""
    if tx.count(tables.endpoints) >= MAX_ENDPOINTS:
        raise NotAllowed("too_many_endpoints", f"there may be {MAX_ENDPOINTS} endpoints at most")
    secret = webhooks.new_secret()
    endpoint = Endpoint(id=new_id("we"), **dict(new), secret=vault.seal(secret), created_at=now)
    tx.add(endpoint)
    _log(tx, now, "created", endpoint)
    return endpoint, secret


def update(tx: Transaction, id: str, change: inputs.EndpointUpdate, now: int) -> Endpoint:
    endpoint = tx.require(Endpoint, id, lock=True)
    changed = [name for name, value in change.given().items() if value != getattr(endpoint, name)]
    catalog.assign(endpoint, change)
    _log(tx, now, "updated", endpoint, *sorted(changed))
    return endpoint


def delete(tx: Transaction, id: str, now: int) -> Endpoint:
    endpoint = tx.require(Endpoint, id, lock=True)
    tx.execute(tables.deliveries.delete().where(tables.deliveries.c.endpoint_id == id))
    tx.execute(tables.endpoints.delete().where(tables.endpoints.c.id == id))
    alerts.solve(tx, AlertKind.WEBHOOK_FAILING, id)
    _log(tx, now, "deleted", endpoint)
    return endpoint


def rotate_secret(
    tx: Transaction, vault: Vault, id: str, rotation: inputs.Rotation, now: int
) -> tuple[Endpoint, str]:
    endpoint, secret = tx.require(Endpoint, id, lock=True), webhooks.new_secret()
    endpoint.previous_secret, endpoint.secret = endpoint.secret, vault.seal(secret)
    endpoint.previous_expires_at = now + rotation.overlap_seconds
    _log(tx, now, "secret_rotated", endpoint)
    return endpoint, secret


def replay(tx: Transaction, id: str, event_id: str, now: int) -> Delivery:
    endpoint, event = tx.require(Endpoint, id), tx.require(Event, event_id, "event_id")
    _log(tx, now, "event_replayed", endpoint, event.id)
    return outbox.enqueue(tx, endpoint, event, now)


def _log(tx: Transaction, now: int, verb: str, endpoint: Endpoint, *details: str) -> None:
    detail = ", ".join([webhooks.origin(endpoint.url), *details])
    activity.record(tx, now, f"webhook_endpoint.{verb}", endpoint.id, detail)
