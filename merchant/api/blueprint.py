"""Serving the routes: authentication, parsing, idempotency and the transaction."""

from contextlib import ExitStack
from functools import cache, partial
from typing import Any

from flask import Blueprint, Response, request
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import RequestEntityTooLarge, Unauthorized

from merchant.api import (
    catalog,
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
from merchant.rules.errors import NotAllowed
from paycycle.xpay import same_secret

ROUTERS = [catalog.route, subscriptions.route, payments.route, refunds.route, events.route]


def api_blueprint(context: Context) -> Blueprint:
    blueprint = Blueprint("api", __name__)
    for route in (route for router in ROUTERS for route in router.routes):
        rule = route.path.replace("{", "<").replace("}", ">")
        view = partial(_serve, context, route)
        blueprint.add_url_rule(rule, route.handler.__name__, view, methods=[route.method])

    @blueprint.get("/openapi.json")
    @cache
    def document() -> dict[str, Any]:
        return openapi.document(ROUTERS)

    return blueprint


def require_bearer(*tokens: str | None) -> None:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    matches = [same_secret(given.strip(), token) for token in tokens if token]
    if scheme.lower() != "bearer" or not any(matches):
        message = "send the token as `Authorization: Bearer TOKEN`"
        raise Unauthorized(message, www_authenticate=WWWAuthenticate("bearer"))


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


def _serve(context: Context, route: Route, /, **arguments: Any) -> Response:
    require_bearer(context.settings.merchant_api_token)
    parsing.require_storable(list(arguments.values()), "id")
    if model := route.models.get("query"):
        arguments["query"] = parsing.parse(model, request.args.to_dict())
    document = {}
    if model := route.models.get("body"):
        document = parsing.json_object(read_body(parsing.MAX_BODY_BYTES))
        arguments["body"] = parsing.parse(model, document)
    key = request.headers.get(idempotency.HEADER) if route.method == "POST" else None
    if key is None:
        return _respond(_run(context, route, arguments, None))
    begun = idempotency.begin(context, key, request.path, document)
    if isinstance(begun, Answer):
        return _respond(begun, {"Idempotent-Replayed": "true"})
    return _respond(_run_once(context, route, arguments, begun))


def _run(context: Context, route: Route, arguments: dict[str, Any], claim: Claim | None) -> Answer:
    with ExitStack() as stack:
        call = Call(context, stack, writes=route.method != "GET", status=route.statuses[0])
        reply = route.handler(call, **arguments)
        answer = Answer(call.status, reply.model_dump_json())
        if claim:
            claim.store(call.tx, answer)
    return answer


def _run_once(context: Context, route: Route, arguments: dict[str, Any], claim: Claim) -> Answer:
    try:
        return _run(context, route, arguments, claim)
    except NotAllowed as refusal:
        # A refusal is an answer too: a late repeat must not succeed once the state has moved on.
        answer = errors.answer_for(refusal)
        with context.database.write() as tx:
            claim.store(tx, answer)
        return answer
    except Exception:
        claim.drop()
        raise


def _respond(answer: Answer, headers: dict[str, str] | None = None) -> Response:
    return Response(answer.body, answer.status, headers, mimetype="application/json")
