"""The signer's HTTP routes."""

import logging
import sqlite3
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from flask import Flask, Response, jsonify, request
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from paycycle import xpay
from signer import billing, controls, envelope, health, protocol, status, voids
from signer.batches import Batch, State, Withdrawal
from signer.journal import Journal
from signer.lane import Lane
from signer.reading import routes
from signer.settings import Settings

log = logging.getLogger(__name__)

MAX_REASON = 200


def create_app(
    settings: Settings, journal: Journal, lanes: Mapping[int, Lane], repeat_guard_seconds: float
) -> Flask:
    app = envelope.new_app(settings)
    registry = CollectorRegistry()
    registry.register(status.Metrics(list(lanes.values())))

    def show(batch: Batch) -> dict[str, Any]:
        return protocol.show_batch(
            batch, lanes.get(-1 if batch.chain_id is None else batch.chain_id)
        )

    def mark() -> dict[str, Any] | None:
        return journal.mark and {"id": journal.mark.run_id, "sequence": journal.mark.sequence}

    def success(data: object) -> Response:
        return envelope.success(data, journal=mark())

    def lane_of(chain_id: int) -> Lane:
        if lane := lanes.get(chain_id):
            return lane
        raise protocol.unknown_chain(chain_id, lanes)

    @app.errorhandler(Exception)
    def refuse(error: Exception) -> tuple[Response, int]:
        if isinstance(error, sqlite3.DatabaseError) and journal.failure:
            return envelope.refuse(health.unwritable(journal.failure))
        taken_by = show(error.batch) if isinstance(error, billing.Conflict) else None
        return envelope.refuse(error, taken_by)

    routes.register(app, {id: lane.reader for id, lane in lanes.items()}, success)

    @app.post("/PayTool/<any(EVM, TVM):family>/signSubscription")
    def sign_subscription(family: str) -> Response:
        asked = protocol.parse_request(request.get_data())
        # First, because a refusal promises that nothing was signed for the request.
        if asked.request_id and (earlier := journal.find(asked.request_id)):
            return success(show(billing.replay(asked, earlier)))
        lane = lanes.get(asked.chain_id)
        if lane is None or lane.config.family != family.lower():
            raise protocol.BadRequest(f"chainId {asked.chain_id} is not a known {family} chain")
        protocol.check_for(lane, asked)
        return success(show(billing.bill(lane, asked, repeat_guard_seconds)))

    @app.get("/PayTool/batches")
    def list_batches() -> Response:
        only = request.args.get("chainId")
        chosen = [lane_of(protocol.integer(only, "chainId"))] if only else lanes.values()
        found = [(batch, lane) for lane in chosen for batch in journal.open_batches(lane.chain_id)]
        return success({"batches": [protocol.show_open(*each) for each in found]})

    @app.get("/PayTool/batches/<request_id>")
    def get_batch(request_id: str) -> Response:
        return success(show(controls.find(journal, request_id)))

    @app.delete("/PayTool/batches/<request_id>")
    def void_batch(request_id: str) -> Response:
        since = protocol.parse_mark(request.args)
        batch = journal.void(protocol.request_id(request_id))
        if batch.state is not State.VOIDED:
            raise billing.Conflict("it is too late to void this request", batch)
        log.info("request voided", extra={"request_id": request_id})
        if since is None:
            return success(show(batch))
        proof = voids.prove(journal, lanes.get(request.args.get("chainId", -1, int)), since)
        return success(show(batch) | {"proof": proof.status, "error": proof.error})

    @app.post("/PayTool/batches/<request_id>/abandon")
    def abandon_batch(request_id: str) -> Response:
        why = Withdrawal.STOP if _body().get("reason") == "stop" else Withdrawal.OPERATOR
        return success(show(controls.abandon(journal, request_id, why)))

    @app.post("/PayTool/batches/<request_id>/forget")
    def forget_batch(request_id: str) -> Response:
        return success(show(controls.forget(journal, request_id)))

    @app.post("/PayTool/chains/<int:chain_id>/pause")
    def pause_chain(chain_id: int) -> Response:
        reason = " ".join(str(_body().get("reason") or "").split())
        if len(reason) > MAX_REASON:
            raise protocol.BadRequest(f"reason must be at most {MAX_REASON} characters")
        controls.pause(lane_of(chain_id), reason.encode(errors="replace").decode())
        return success(status.report(lane_of(chain_id)))

    @app.post("/PayTool/chains/<int:chain_id>/resume")
    def resume_chain(chain_id: int) -> Response:
        controls.resume(lane_of(chain_id))
        return success(status.report(lane_of(chain_id)))

    @app.post("/PayTool/chains/<int:chain_id>/abandon")
    def abandon_all(chain_id: int) -> Response:
        lane = lane_of(chain_id)
        return success(
            {"batches": [protocol.show_open(b, lane) for b in controls.abandon_all(lane)]}
        )

    @app.post("/PayTool/chains/<int:chain_id>/outbid")
    def outbid(chain_id: int) -> Response:
        lane, nonce = lane_of(chain_id), _body().get("nonce")
        sent = controls.outbid(lane, None if nonce is None else protocol.integer(nonce, "nonce"))
        return success({"batches": [protocol.show_open(batch, lane) for batch in sent]})

    @app.get("/PayTool/status")
    def get_status() -> Response:
        return success({"chains": [status.report(lane) for lane in lanes.values()]})

    @app.get("/metrics")
    def metrics() -> Response:
        return Response(generate_latest(registry), content_type=CONTENT_TYPE_LATEST)

    @app.get("/healthz")
    def healthz() -> Response:
        with suppress(xpay.SignatureError):
            envelope.verify(settings)
            return jsonify(status="ok", journal=mark())
        return jsonify(status="ok")

    @app.get("/healthz/billing")
    def billing_health() -> tuple[Response, int]:
        return envelope.health(health.problems(lanes.values()))

    return app


def _body() -> dict[str, Any]:
    return protocol.parse_object(request.get_data() or b"{}")
