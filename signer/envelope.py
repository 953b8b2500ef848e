"""What every route shares: the signature on a request, and the form of a reply or a refusal."""

import logging
from collections.abc import Sequence

from flask import Flask, Response, jsonify, request
from werkzeug.exceptions import HTTPException, RequestEntityTooLarge

from paycycle import xpay
from signer import billing, controls, protocol, reasons
from signer.alerts import Busy, Trouble
from signer.chain import NotPossible
from signer.rpc.endpoints import Stopping
from signer.settings import Settings

log = logging.getLogger(__name__)

MAX_BODY_BYTES = 512 << 10
TOLERANCE_SECONDS = 60


def new_app(settings: Settings) -> Flask:
    app = Flask("signer", static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = MAX_BODY_BYTES
    app.before_request(lambda: _authenticate(settings))
    return app


def success(data: object, **more: object) -> Response:
    return jsonify(code=1, msg="success", description=None, data=data, **more)


def health(problems: Sequence[str]) -> tuple[Response, int]:
    if problems:
        return jsonify(status="failing", problems=problems), 503
    return jsonify(status="ok", problems=[]), 200


def _authenticate(settings: Settings) -> None:
    if request.endpoint in ("healthz", "billing_health"):
        return
    if request.endpoint == "metrics" and settings.metrics_token:
        given = request.headers.get("Authorization", "")
        if xpay.same_secret(given, f"Bearer {settings.metrics_token}"):
            return
    verify(settings)


def verify(settings: Settings) -> None:
    # The path as it was sent and signed, before any decoding.
    path, body = request.environ["REQUEST_URI"], request.get_data()
    xpay.verify(
        settings.secret, request.headers, request.method, path, body, tolerance=TOLERANCE_SECONDS
    )


def refuse(error: Exception, data: object = None) -> tuple[Response, int]:
    text = str(error)
    match error:
        case protocol.BadRequest():
            code, name = 400, "bad_request"
        case xpay.SignatureError():
            code, name = 401, "unauthorized"
        case controls.NoSuchBatch():
            code, name = 404, "not_found"
        case billing.Conflict() | NotPossible():
            code, name = 409, "conflict"
        case billing.TooManyItems():
            code, name, data = 413, "too_many_items", {"batchSize": error.batch_size}
        case RequestEntityTooLarge():
            code, name, text = 413, "too_large", f"the body is over {MAX_BODY_BYTES >> 10} KiB"
        case Busy():
            code, name = 503, "busy"
        case Stopping():
            code, name, text = 503, "busy", "the signer is stopping"
        case Trouble():
            code, name, text = 503, error.kind, reasons.ours(text)
        case HTTPException():
            code, name = error.code or 500, error.name.lower().replace(" ", "_")
            text = error.description or error.name
        case _:
            log.error("request failed", exc_info=error)
            code, name, text = 500, "internal_error", "the signer failed; see its log"
    if code != 404:
        log.info("request refused", extra={"status": code, "path": request.path, "cause": text})
    return jsonify(code=0, msg=name, description=text, data=data), code
