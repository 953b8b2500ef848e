"""The OpenAPI 3.1 document, generated from the models that validate requests and shape replies."""

import inspect
import json
import re
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import JsonSchemaMode, models_json_schema

from merchant.api import event_types, idempotency, parsing
from merchant.api.routing import Route, Router
from merchant.resources import EarlierEvent, Error, Event, List
from merchant.staff import permissions

Schema = dict[str, Any]
Refs = dict[tuple[Any, JsonSchemaMode], Schema]

_ERRORS = {
    400: "A field is missing or malformed; `param` names it",
    401: "The bearer token is missing or wrong",
    404: "No such object",
    503: "The database is unavailable",
}
_WRITE_ERRORS = {
    409: "The present state forbids it",
    413: f"The body is larger than {parsing.MAX_BODY_BYTES // 1024} KB",
    502: "The gateway failed",
}
_IDEMPOTENCY_KEY = {
    "name": idempotency.HEADER,
    "in": "header",
    "description": "A repeat with the same key replays the first answer, for 24 hours",
    "schema": {"type": "string", "minLength": 1, "maxLength": idempotency.MAX_LENGTH},
}


def document(routers: Sequence[Router]) -> Schema:
    routes = [(router.tag, route) for router in routers for route in router.routes]
    models: list[tuple[type[BaseModel], JsonSchemaMode]] = [
        (Error, "serialization"),
        (Event, "serialization"),
        (EarlierEvent, "serialization"),
    ]
    models += [(model, "serialization") for model in event_types.models().values()]
    for _, route in routes:
        models.append((route.models["return"], "serialization"))
        if body := route.models.get("body"):
            models.append((body, "validation"))
    refs, definitions = models_json_schema(models, ref_template="#/components/schemas/{model}")
    schemas, typed_event = definitions["$defs"], refs[Event, "serialization"]
    schemas["Event"] = _any_event(refs)
    # The feed keeps events as they were sent, so it also has those that lack today's fields.
    in_feed = {"anyOf": [typed_event, refs[EarlierEvent, "serialization"]]}
    refs[Event, "serialization"] = in_feed
    schemas[_name(refs[List[Event], "serialization"])]["properties"]["data"]["items"] = in_feed
    paths: dict[str, Schema] = {}
    for tag, route in routes:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(tag, route, refs)
        if body := route.models.get("body"):
            _put_defaults_in_words(schemas[_name(refs[body, "validation"])], route)
    event = {
        "summary": "An event, signed to the Standard Webhooks spec",
        "requestBody": _json(typed_event),
        "responses": {"2XX": {"description": "Received. Anything else is retried."}},
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "Paycycle merchant API", "version": version("paycycle")},
        "security": [{"token": []}],
        "paths": paths,
        "webhooks": {"event": {"post": event}},
        "components": {
            "schemas": schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _name(ref: Schema) -> str:
    return str(ref["$ref"]).rpartition("/")[2]


def _put_defaults_in_words(schema: Schema, route: Route) -> None:
    """A generated client sends every `default`, which would reset what a PATCH leaves out."""
    for field in schema["properties"].values():
        default = field.pop("default", None)
        if default is not None and route.method != "PATCH":
            field["description"] += f". The default is `{json.dumps(default)}`"


def _any_event(refs: Refs) -> Schema:
    typed = {name: refs[model, "serialization"] for name, model in event_types.models().items()}
    return {
        "title": "Event",
        "description": "Something that happened. Its `type` decides what its `data` holds.",
        "oneOf": list(typed.values()),
        "discriminator": {
            "propertyName": "type",
            "mapping": {name: schema["$ref"] for name, schema in typed.items()},
        },
    }


def _operation(tag: str, route: Route, refs: Refs) -> Schema:
    errors = _ERRORS if route.method == "GET" else _ERRORS | _WRITE_ERRORS
    if permissions.needed(route.method, route.handler) > permissions.Role.READ:
        errors = errors | {403: "The key's scope does not allow it"}
    responses = dict.fromkeys(route.statuses, ("Success", route.models["return"]))
    responses |= {status: (text, Error) for status, text in sorted(errors.items())}
    operation: Schema = {
        "operationId": route.handler.__name__,
        "summary": route.handler.__name__.replace("_", " ").capitalize(),
        "tags": [tag],
        "parameters": _parameters(route),
        "responses": {
            str(status): {"description": text, **_json(refs[model, "serialization"])}
            for status, (text, model) in responses.items()
        },
    }
    if description := inspect.getdoc(route.handler):
        operation["description"] = description
    if body := route.models.get("body"):
        required = any(field.is_required() for field in body.model_fields.values())
        operation["requestBody"] = {"required": required, **_json(refs[body, "validation"])}
    return operation


def _parameters(route: Route) -> list[Schema]:
    parameters = [
        {
            "name": name,
            "in": "path",
            "required": True,
            "description": f"The ID of one of the {collection.replace('_', ' ')}",
            "schema": {"type": "string"},
        }
        for collection, name in re.findall(r"(\w+)/{(\w+)}", route.path)
    ]
    if query := route.models.get("query"):
        schema = query.model_json_schema()
        for name, field in schema["properties"].items():
            # A query string has no null: an optional field is simply left out.
            plain = field.get("anyOf", [field])[0]
            plain = plain.get("anyOf", [plain])[0]
            if "$ref" in plain:
                plain = schema["$defs"][_name(plain)]
            described = {"description": field["description"]} if "description" in field else {}
            parameters.append({"name": name, "in": "query", **described, "schema": plain})
    return [*parameters, _IDEMPOTENCY_KEY] if route.method == "POST" else parameters


def _json(schema: Schema) -> Schema:
    return {"content": {"application/json": {"schema": schema}}}
