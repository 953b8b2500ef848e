"""Every failure as `{"error": {"code", "message", "param"}}` with its HTTP status."""

import logging

from flask import Response
from werkzeug.exceptions import HTTPException

from merchant.api.idempotency import Answer
from merchant.gateway.errors import GatewayError
from merchant.resources import Error, ErrorDetail
from merchant.rules.errors import NotAllowed, NotFound, RuleError
from merchant.storage import database
from merchant.storage.outages import is_outage

log = logging.getLogger(__name__)

_STATUSES = (NotFound, 404), (NotAllowed, 409)


def answer_for(error: Exception) -> Answer:
    match error:
        case RuleError():
            status = next((code for kind, code in _STATUSES if isinstance(error, kind)), 400)
            return _answer(status, error.code, str(error), error.param)
        case GatewayError():
            log.warning("the gateway failed: %s", error)
            return _answer(502, "gateway_error", str(error))
        case HTTPException():
            code = error.name.lower().replace(" ", "_")
            return _answer(error.code or 500, code, error.description or error.name)
        case _ if is_outage(error):
            log.error("the database is unavailable: %s", database.describe(error))
            return _answer(503, "database_unavailable", "the database is unavailable; try again")
    log.error("a request failed", exc_info=error)
    return _answer(500, "internal_error", "an internal error; the cause is in the log")


def error_response(error: Exception) -> Response:
    answer = answer_for(error)
    response = Response(answer.body, answer.status, mimetype="application/json")
    if isinstance(error, HTTPException):
        response.headers.extend(pair for pair in error.get_headers() if pair[0] != "Content-Type")
    return response


def _answer(status: int, code: str, message: str, param: str | None = None) -> Answer:
    detail = ErrorDetail(code=code, message=message, param=param or None)
    return Answer(status, Error(error=detail).model_dump_json())
