"""The gateway's callbacks: verified over the raw bytes, stored, and only then acknowledged."""

import logging

from flask import Blueprint, Response, request
from sqlalchemy.exc import DBAPIError
from werkzeug.exceptions import ServiceUnavailable, Unauthorized

from merchant.api.blueprint import read_body
from merchant.context import Context
from merchant.gateway.signatures import Verifier
from merchant.metrics import Metrics
from merchant.rules.alerts import AlertKind
from merchant.settings import CALLBACK_PATH
from merchant.storage.database import describe
from merchant.storage.inbox import Inbox, note_refusal
from merchant.storage.outages import is_outage
from paycycle import xpay

log = logging.getLogger(__name__)

MAX_CALLBACK_BYTES = 256 * 1024


def callback_blueprint(context: Context, metrics: Metrics) -> Blueprint:
    blueprint = Blueprint("callbacks", __name__)
    inbox, verifier = Inbox(context.database), Verifier(context.settings, context.profile)
    may_have_alert = True

    @blueprint.post(CALLBACK_PATH)
    def receive() -> Response:
        nonlocal may_have_alert
        body = read_body(MAX_CALLBACK_BYTES)
        try:
            verifier.verify(request.headers, body)
        except xpay.SignatureError as error:
            if answer := verifier.answer_to_probe(request.headers, body):
                return Response(answer, mimetype="text/plain")
            metrics.callbacks_refused.inc()
            log.warning("refused a callback: %s", error, extra={"signed_path": verifier.path})
            if line := verifier.correction(request.headers, body):
                may_have_alert = True
                problem = f"the gateway's callbacks are refused, and would verify with {line}"
                context.report(AlertKind.PROFILE_MISMATCH, "callback signature", problem)
            raise Unauthorized(str(error)) from None
        _store(context, inbox, body)
        if may_have_alert:
            may_have_alert = False
            context.report(AlertKind.PROFILE_MISMATCH, "callback signature", None)
        metrics.callbacks_stored.inc()
        return Response("success", mimetype="text/plain")

    return blueprint


def _store(context: Context, inbox: Inbox, body: bytes) -> None:
    now = context.clock.now()
    try:
        inbox.store(body, now)
    except DBAPIError as error:
        if is_outage(error):
            raise
        log.error("the database refused a callback: %s", describe(error))
        with context.database.write() as tx:
            note_refusal(tx, body, now)
        raise ServiceUnavailable("the callback could not be stored; send it again") from None
