"""The signer's HTTP routes."""

import logging
from collections.abc import Mapping

from flask import Flask, Response, jsonify, request
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from werkzeug.exceptions import HTTPException, NotFound, RequestEntityTooLarge

from paycycle import xpay
from signer import billing, protocol, reasons, status
from signer.alerts import Trouble
from signer.batches import Batch, State
from signer.journal import Journal
from signer.lane import Lane
from signer.settings import Settings

log = logging.getLogger(__name__)

MAX_BODY_BYTES = 512 << 10
TOLERANCE_SECONDS = 60


def create_app(
    settings: Settings, journal: Journal, lanes: Mapping[int, Lane], repeat_guard_seconds: float
) -> Flask:
    app = Flask(__name__, static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = MAX_BODY_BYTES
    app.before_request(lambda: _authenticate(settings))
    app.register_error_handler(Exception, _refuse)
    registry = CollectorRegistry()
    registry.register(status.Metrics(list(lanes.values())))

    def find(request_id: str) -> Batch:
        if batch := journal.find(request_id):
            return batch
        raise NotFound("there is no batch with this requestId")

    @app.post("/PayTool/<any(EVM, TVM):family>/signSubscription")
    def sign_subscription(family: str) -> Response:
        asked = protocol.parse_request(request.get_data())
        # First, because a refusal promises that nothing was signed for the request.
        if asked.request_id and (earlier := journal.find(asked.request_id)):
            return _success(protocol.show_batch(billing.replay(asked, earlier)))
        lane = lanes.get(asked.chain_id)
        if lane is None or lane.config.family != family.lower():
            raise protocol.BadRequest(f"chainId {asked.chain_id} is not a known {family} chain")
        protocol.check_for(lane, asked)
        return _success(protocol.show_batch(billing.bill(lane, asked, repeat_guard_seconds)))

    @app.get("/PayTool/batches/<request_id>")
    def get_batch(request_id: str) -> Response:
        return _success(protocol.show_batch(find(request_id)))

    @app.delete("/PayTool/batches/<request_id>")
    def void_batch(request_id: str) -> Response:
        batch = journal.void(protocol.request_id(request_id))
        if batch.state is not State.VOIDED:
            raise billing.Conflict("it is too late to void this request", batch)
        log.info("request voided", extra={"request_id": request_id})
        return _success(protocol.show_batch(batch))

    @app.post("/PayTool/batches/<request_id>/abandon")
    def abandon_batch(request_id: str) -> Response:
        journal.abandon(request_id)
        batch = find(request_id)
        if batch.state is not State.PENDING:
            raise billing.Conflict(f"this batch is already {batch.state}", batch)
        log.info("batch abandoned", extra={"request_id": request_id})
        return _success(protocol.show_batch(batch))

    @app.get("/PayTool/status")
    def get_status() -> Response:
        return _success({"chains": [status.report(lane) for lane in lanes.values()]})

    @app.get("/metrics")
    def metrics() -> Response:
        return Response(generate_latest(registry), content_type=CONTENT_TYPE_LATEST)

    @app.get("/healthz")
    def healthz() -> Response:
        return jsonify(status="ok")

    return app


def _authenticate(settings: Settings) -> None:
    if request.endpoint == "healthz":
        return
    if request.endpoint == "metrics" and settings.metrics_token:
        given = request.headers.get("Authorization", "")
        if xpay.same_secret(given, f"Bearer {settings.metrics_token}"):
            return
    # The path as it was sent and signed, before any decoding.
    path, body = request.environ["REQUEST_URI"], request.get_data()
    xpay.verify(
        settings.secret, request.headers, request.method, path, body, tolerance=TOLERANCE_SECONDS
    )


def _success(data: object) -> Response:
    return jsonify(code=1, msg="success", description=None, data=data)


def _refuse(error: Exception) -> tuple[Response, int]:
    text = str(error)
    data: object = None
    match error:
        case protocol.BadRequest():
            code, name = 400, "bad_request"
        case xpay.SignatureError():
            code, name = 401, "unauthorized"
        case billing.Conflict():
            code, name, data = 409, "conflict", protocol.show_batch(error.batch)
        case billing.TooManyItems():
            code, name, data = 413, "too_many_items", {"batchSize": error.batch_size}
        case RequestEntityTooLarge():
            code, name, text = 413, "too_large", f"the body is over {MAX_BODY_BYTES >> 10} KiB"
        case billing.Busy():
            code, name = 503, "busy"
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
