"""The gateway's callbacks: verified over the raw bytes, stored, and only then acknowledged."""

import logging

from flask import Blueprint, Response, request
from werkzeug.exceptions import Unauthorized

from merchant.api.blueprint import read_body
from merchant.context import Context
from merchant.metrics import Metrics
from merchant.settings import CALLBACK_PATH
from merchant.storage.inbox import Inbox
from paycycle import xpay

log = logging.getLogger(__name__)

MAX_CALLBACK_BYTES = 256 * 1024


def callback_blueprint(context: Context, metrics: Metrics) -> Blueprint:
    blueprint = Blueprint("callbacks", __name__)
    inbox, secret = Inbox(context.database), context.settings.mer_api_secret
    path = context.profile.signed_path(context.settings.notify_url)
    tolerance = context.profile["callback_signature.tolerance_seconds"]

    @blueprint.post(CALLBACK_PATH)
    def receive() -> Response:
        body = read_body(MAX_CALLBACK_BYTES)
        try:
            xpay.verify(secret, request.headers, "POST", path, body, tolerance=tolerance)
        except xpay.SignatureError as error:
            metrics.callbacks_refused.inc()
            log.warning("refused a callback: %s", error, extra={"signed_path": path})
            raise Unauthorized(str(error)) from None
        inbox.store(body, context.clock.now())
        metrics.callbacks_stored.inc()
        return Response("success", mimetype="text/plain")

    return blueprint
