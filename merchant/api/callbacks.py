"""The gateway's callbacks: verified over the raw bytes, stored, and only then acknowledged."""

import logging

from flask import Blueprint, Response, request
from werkzeug.exceptions import Unauthorized

from merchant.api.blueprint import read_body
from merchant.context import Context
from merchant.gateway.signatures import Verifier
from merchant.metrics import Metrics
from merchant.rules.alerts import AlertKind
from merchant.settings import CALLBACK_PATH
from merchant.storage.inbox import Inbox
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
        inbox.store(body, context.clock.now())
        if may_have_alert:
            may_have_alert = False
            context.report(AlertKind.PROFILE_MISMATCH, "callback signature", None)
        metrics.callbacks_stored.inc()
        return Response("success", mimetype="text/plain")

    return blueprint
