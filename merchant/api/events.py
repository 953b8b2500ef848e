"""The event feed, webhook endpoints and their deliveries."""

from merchant import inputs
from merchant.api.routing import Call, Router
from merchant.resources import Delivery, Event, List, WebhookEndpoint, WebhookEndpointWithSecret
from merchant.staff import endpoints
from merchant.storage import records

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
    return _with_secret(*endpoints.create(call.tx, call.context.vault, body, call.now))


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
    return WebhookEndpoint.model_validate(endpoints.update(call.tx, id, body, call.now))


@route("DELETE", "/webhook_endpoints/{id}")
def delete_webhook_endpoint(call: Call, id: str) -> WebhookEndpoint:
    return WebhookEndpoint.model_validate(endpoints.delete(call.tx, id, call.now))


@route("POST", "/webhook_endpoints/{id}/rotate_secret")
def rotate_webhook_secret(call: Call, id: str, body: inputs.Rotation) -> WebhookEndpointWithSecret:
    """Deliveries carry a signature by each secret until the overlap ends."""
    return _with_secret(*endpoints.rotate_secret(call.tx, call.context.vault, id, body, call.now))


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
    return Delivery.model_validate(endpoints.replay(call.tx, id, body.event_id, call.now))


def _with_secret(endpoint: records.Endpoint, secret: str) -> WebhookEndpointWithSecret:
    return WebhookEndpointWithSecret(
        **dict(WebhookEndpoint.model_validate(endpoint)), secret=secret
    )
