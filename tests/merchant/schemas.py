"""Holding what the API sent against what its OpenAPI document promises."""

from functools import cache

from jsonschema_rs import Draft202012Validator

from merchant.api import openapi
from merchant.api.blueprint import ROUTERS


@cache
def _components():
    """A field that the document does not name is refused, although a client must allow it."""
    components = openapi.document(ROUTERS)["components"]
    for schema in components["schemas"].values():
        if "properties" in schema:
            schema["additionalProperties"] = False
    return components


@cache
def _validator(ref):
    return Draft202012Validator({"$ref": ref, "components": _components()}, validate_formats=True)


def check_events(events):
    """Each must fit the schema of its own type. Returns the types that were seen."""
    mapping = _components()["schemas"]["Event"]["discriminator"]["mapping"]
    for event in events:
        _validator(mapping[event["type"]]).validate(event)
    return {event["type"] for event in events}
