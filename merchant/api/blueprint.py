"""Serving the routes: authentication, parsing, idempotency and the transaction."""

import json
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from typing import Any

from flask import Blueprint, Response, after_this_request, request
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import RequestEntityTooLarge, Unauthorized

from merchant.api import (
    api_keys,
    catalog,
    erasure,
    errors,
    events,
    idempotency,
    openapi,
    parsing,
    payments,
    refunds,
    subscriptions,
)
from merchant.api.idempotency import Answer, Claim
from merchant.api.routing import Call, Route
from merchant.context import Context
from merchant.resources import Link, Resource
from merchant.rules.actors import API_TOKEN
from merchant.rules.errors import NotAllowed
from merchant.rules.records import Subscription
from merchant.staff import keys, permissions
from merchant.staff.permissions import Role, Viewer
from merchant.staff.redaction import Redactor
from merchant.storage import acting, activity
from paycycle.xpay import same_secret

ROUTERS = [
    catalog.route,
    subscriptions.route,
    payments.route,
    refunds.route,
    events.route,
    api_keys.route,
    erasure.route,
]


def api_blueprint(context: Context) -> Blueprint:
    blueprint = Blueprint("api", __name__)
    redactor, uses = Redactor(context.settings), keys.UseNotes(context.database)

    def serve(route: Route, /, **arguments: Any) -> Response:
        with ExitStack() as stack:
            call = Call(context, stack, writes=route.method != "GET", status=route.statuses[0])
            viewer = _authenticate(call)
            if (id := viewer.actor.id) and uses.is_due(id):
                _after_reply(partial(uses.write, id, call.now))
            permissions.require(viewer, route.method, route.handler)
            with acting.on_behalf_of(viewer.actor, f"{route.method} {route.path}"):
                response = _serve(call, route, arguments)
        if not viewer.may_act:
            shown = redactor.document(response.json)
            response.set_data(json.dumps(shown, ensure_ascii=False, separators=(",", ":")))
        return response

    for route in (route for router in ROUTERS for route in router.routes):
        rule = route.path.replace("{", "<").replace("}", ">")
        view = partial(serve, route)
        blueprint.add_url_rule(rule, route.handler.__name__, view, methods=[route.method])

    @blueprint.get("/openapi.json")
    @cache
    def document() -> dict[str, Any]:
        return openapi.document(ROUTERS)

    return blueprint


def require_bearer(*tokens: str | None) -> None:
    matches = [same_secret(_bearer(), token) for token in tokens if token]
    if not any(matches):
        raise _unauthorized()


def _authenticate(call: Call) -> Viewer:
    given = _bearer()
    if same_secret(given, call.context.settings.merchant_api_token):
        return Viewer(API_TOKEN, Role.ADMIN)
    if not given.startswith(keys.PREFIX):
        raise _unauthorized()
    if viewer := keys.holder(call.context.database, given):
        return viewer
    raise _unauthorized("this API key is unknown, or has been revoked")


def _bearer() -> str:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    return given.strip() if scheme.lower() == "bearer" else ""


def _unauthorized(message: str = "send the token as `Authorization: Bearer TOKEN`") -> Unauthorized:
    return Unauthorized(message, www_authenticate=WWWAuthenticate("bearer"))


def _after_reply(work: Callable[[], None]) -> None:
    @after_this_request
    def arrange(response: Response) -> Response:
        response.call_on_close(work)
        return response


def read_body(limit: int) -> bytes:
    too_large = RequestEntityTooLarge(f"the body is larger than {limit // 1024} KB")
    if (request.content_length or 0) > limit:
        raise too_large
    # Without a declared length, one byte more than the limit shows that it is exceeded.
    request.max_content_length = limit + 1
    body = request.get_data()
    if len(body) > limit:
        raise too_large
    return body


def _serve(call: Call, route: Route, arguments: dict[str, Any]) -> Response:
    parsing.require_storable(list(arguments.values()), "id")
    if model := route.models.get("query"):
        arguments["query"] = parsing.parse(model, request.args.to_dict())
    document = {}
    if model := route.models.get("body"):
        document = parsing.json_object(read_body(parsing.MAX_BODY_BYTES))
        arguments["body"] = parsing.parse(model, document)
    key = request.headers.get(idempotency.HEADER) if route.method == "POST" else None
    if key is None:
        return _respond(_run(call, route, arguments, None))
    begun = idempotency.begin(call.context, key, request.path, document)
    if isinstance(begun, Answer):
        return _respond(begun, {"Idempotent-Replayed": "true"})
    return _respond(_run_once(call, route, arguments, begun))


def _run(call: Call, route: Route, arguments: dict[str, Any], claim: Claim | None) -> Answer:
    with call.stack:
        reply = route.handler(call, **arguments)
        answer = Answer(call.status, reply.model_dump_json())
        if call.writes:
            _log(call, route, arguments, reply)
        if claim:
            stored = Answer(call.status, call.replay.model_dump_json()) if call.replay else answer
            claim.store(call.tx, stored, _customer_of(call, arguments, reply))
    return answer


def _customer_of(call: Call, arguments: dict[str, Any], reply: Resource) -> str:
    """Whom a reply is about, so that erasing them finds it."""
    if isinstance(reply, Link) and (subscription := call.tx.get(Subscription, arguments["id"])):
        return subscription.customer_id
    ids = getattr(reply, "customer_id", None), getattr(reply, "id", None), arguments.get("id")
    return next((id for id in ids if isinstance(id, str) and id.startswith("cus_")), "")


def _log(call: Call, route: Route, arguments: dict[str, Any], reply: Resource) -> None:
    """A change that has not logged itself is named after its route."""
    action, body = activity.action_of(route.method, route.path, {}), arguments.get("body")
    if activity.needs_entry(action) and not getattr(body, "preview", False):
        about = activity.first_id(arguments.get("id"), getattr(reply, "id", None))
        fields = ", ".join(sorted(body.model_fields_set)) if body else ""
        how = f"{route.method} {route.path}"
        activity.record(call.tx, call.now, action, about, f"{how}: {fields}" if fields else how)


def _run_once(call: Call, route: Route, arguments: dict[str, Any], claim: Claim) -> Answer:
    try:
        return _run(call, route, arguments, claim)
    except NotAllowed as refusal:
        # A refusal is an answer too: a late repeat must not succeed once the state has moved on.
        answer = errors.answer_for(refusal)
        with call.context.database.write() as tx:
            claim.store(tx, answer)
        return answer
    except Exception:
        claim.drop()
        raise


def _respond(answer: Answer, headers: dict[str, str] | None = None) -> Response:
    return Response(answer.body, answer.status, headers, mimetype="application/json")
