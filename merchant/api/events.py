"""The event feed, webhook endpoints and their deliveries."""

from merchant import catalog, inputs, webhooks
from merchant.api.routing import Call, Router
from merchant.resources import Delivery, Event, List, WebhookEndpoint, WebhookEndpointWithSecret
from merchant.rules.alerts import AlertKind
from merchant.rules.errors import NotAllowed
from merchant.rules.ids import new_id
from merchant.storage import alerts, outbox, records, tables

MAX_ENDPOINTS = 32

route = Router("Events")


@route("GET", "/events")
def list_events(call: Call, query: inputs.EventQuery) -> List[Event]:
    return call.page(
        records.Event, query, lambda page: [Event.model_validate_json(each.body) for each in page]
    )


@route("GET", "/events/{id}")
def read_event(call: Call, id: str) -> Event:
    return Event.model_validate_json(call.tx.require(records.Event, id).body)


@route("POST", "/webhook_endpoints", 201)
def create_webhook_endpoint(call: Call, body: inputs.NewEndpoint) -> WebhookEndpointWithSecret:
    if call.tx.count(tables.endpoints) >= MAX_ENDPOINTS:
        raise NotAllowed("too_many_endpoints", f"there may be {MAX_ENDPOINTS} endpoints at most")
    secret = webhooks.new_secret()
    endpoint = records.Endpoint(
        id=new_id("we"), **dict(body), secret=call.context.vault.seal(secret), created_at=call.now
    )
    call.tx.add(endpoint)
    return _with_secret(endpoint, secret)


@route("GET", "/webhook_endpoints")
def list_webhook_endpoints(call: Call, query: inputs.Paging) -> List[WebhookEndpoint]:
    return call.page(
        records.Endpoint, query, lambda page: list(map(WebhookEndpoint.model_validate, page))
    )


@route("GET", "/webhook_endpoints/{id}")
def read_webhook_endpoint(call: Call, id: str) -> WebhookEndpoint:
    return WebhookEndpoint.model_validate(call.tx.require(records.Endpoint, id))


@route("PATCH", "/webhook_endpoints/{id}")
def update_webhook_endpoint(call: Call, id: str, body: inputs.EndpointUpdate) -> WebhookEndpoint:
    """A disabled endpoint gets no new deliveries, and keeps those that are pending."""
    endpoint = call.tx.require(records.Endpoint, id, lock=True)
    catalog.assign(endpoint, body)
    return WebhookEndpoint.model_validate(endpoint)


@route("DELETE", "/webhook_endpoints/{id}")
def delete_webhook_endpoint(call: Call, id: str) -> WebhookEndpoint:
    endpoint = call.tx.require(records.Endpoint, id, lock=True)
    call.tx.execute(tables.deliveries.delete().where(tables.deliveries.c.endpoint_id == id))
    call.tx.execute(tables.endpoints.delete().where(tables.endpoints.c.id == id))
    alerts.solve(call.tx, AlertKind.WEBHOOK_FAILING, id)
    return WebhookEndpoint.model_validate(endpoint)


@route("POST", "/webhook_endpoints/{id}/rotate_secret")
def rotate_webhook_secret(call: Call, id: str, body: inputs.Rotation) -> WebhookEndpointWithSecret:
    """Deliveries carry a signature by each secret until the overlap ends."""
    endpoint, secret = call.tx.require(records.Endpoint, id, lock=True), webhooks.new_secret()
    endpoint.previous_secret, endpoint.secret = endpoint.secret, call.context.vault.seal(secret)
    endpoint.previous_expires_at = call.now + body.overlap_seconds
    return _with_secret(endpoint, secret)


@route("GET", "/webhook_endpoints/{id}/deliveries")
def list_deliveries(call: Call, id: str, query: inputs.DeliveryQuery) -> List[Delivery]:
    call.tx.require(records.Endpoint, id)
    return call.page(
        records.Delivery,
        query,
        lambda page: list(map(Delivery.model_validate, page)),
        endpoint_id=id,
    )


@route("POST", "/webhook_endpoints/{id}/replay", 201)
def replay_event(call: Call, id: str, body: inputs.Replay) -> Delivery:
    """Send any event to this endpoint again, with the same `webhook-id`."""
    endpoint = call.tx.require(records.Endpoint, id)
    event = call.tx.require(records.Event, body.event_id, "event_id")
    return Delivery.model_validate(outbox.enqueue(call.tx, endpoint, event, call.now))


def _with_secret(endpoint: records.Endpoint, secret: str) -> WebhookEndpointWithSecret:
    return WebhookEndpointWithSecret(
        **dict(WebhookEndpoint.model_validate(endpoint)), secret=secret
    )
