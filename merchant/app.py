"""The application factory. For any WSGI server: `merchant.app:create_app()`."""

from collections.abc import Iterable
from urllib.parse import urlsplit
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

import sqlalchemy as sa
from flask import Flask, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from merchant.api.blueprint import api_blueprint, require_bearer
from merchant.api.callbacks import callback_blueprint
from merchant.api.errors import error_response
from merchant.context import Context
from merchant.health import misspellings, problems
from merchant.metrics import Metrics
from merchant.settings import Settings
from merchant.web.blueprint import error_page, is_page, register_pages
from paycycle import logs


def create_app(context: Context | None = None) -> Flask:
    """Serves requests only. Run `paycycle-merchant worker` beside it."""
    if context is None:
        loaded = Settings.load()
        logs.configure(loaded.secrets)
        misspellings.warn()
        context = Context.open(loaded)
        # A server that forks after loading the app must not hand its children our connections.
        context.database.close()
    settings, metrics = context.settings, Metrics(context)
    app = Flask(__name__, static_folder=None)
    app.register_blueprint(api_blueprint(context))
    app.register_blueprint(callback_blueprint(context, metrics))
    register_pages(app, context)

    @app.errorhandler(Exception)
    def failed(error: Exception) -> Response:
        return error_page(error) if is_page() else error_response(error)

    @app.get("/healthz")
    def health() -> dict[str, str]:
        with context.database.read() as tx:
            tx.execute(sa.select(1))
        return {"status": "ok"}

    @app.get("/healthz/billing")
    def billing_health() -> tuple[dict[str, object], int, dict[str, str]]:
        wrong = problems.names(context.health.problems(paced=True))
        body: dict[str, object] = {"status": "failing" if wrong else "ok", "problems": wrong}
        return body, 503 if wrong else 200, {"Cache-Control": "no-store"}

    @app.get("/metrics")
    def serve_metrics() -> Response:
        require_bearer(settings.merchant_api_token, settings.merchant_metrics_token)
        return Response(generate_latest(metrics.registry), content_type=CONTENT_TYPE_LATEST)

    if prefix := urlsplit(settings.merchant_public_url).path:
        app.wsgi_app = _mounted(app.wsgi_app, prefix)  # type: ignore[method-assign,assignment]
    return app


def _mounted(app: WSGIApplication, prefix: str) -> WSGIApplication:
    """Live under the public URL's path, whether or not the proxy strips it."""

    def mounted(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        if environ["PATH_INFO"].startswith(prefix + "/"):
            environ["PATH_INFO"] = environ["PATH_INFO"].removeprefix(prefix)
        environ["SCRIPT_NAME"] = prefix
        return app(environ, start_response)

    return mounted
