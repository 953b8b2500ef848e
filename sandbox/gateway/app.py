"""The gateway's web app."""

from flask import Flask, Response, abort, render_template, request
from flask.typing import ResponseReturnValue
from werkzeug.exceptions import HTTPException

from sandbox import mailbox, units
from sandbox.errors import SandboxError
from sandbox.gateway import api, controls, pages
from sandbox.gateway.core import Gateway

POLICY = "default-src 'self'; img-src data:; frame-ancestors 'none'"


def create_app(gateway: Gateway, mail: mailbox.Mailbox | None = None) -> Flask:
    app = Flask(__name__)
    app.config["MAX_CONTENT_LENGTH"] = 64 * 1024
    app.jinja_env.filters.update(amount=units.format_amount, time=units.format_time)
    for part in (api, pages, controls):
        app.register_blueprint(part.blueprint(gateway))
    if mail:
        app.register_blueprint(mailbox.blueprint(mail))
    app.jinja_env.globals["has_mailbox"] = mail is not None

    @app.before_request
    def refuse_other_sites() -> None:
        # The controls have no sign-in, so a page elsewhere must not be able to post to them.
        if request.method == "POST" and request.origin not in (None, request.host_url[:-1]):
            abort(403, "Forms from other sites are refused.")

    @app.after_request
    def restrict(response: Response) -> Response:
        response.headers.setdefault("Content-Security-Policy", POLICY)
        return response

    @app.errorhandler(SandboxError)
    def refused(error: SandboxError) -> ResponseReturnValue:
        return _problem(400, str(error))

    @app.errorhandler(HTTPException)
    def failed(error: HTTPException) -> ResponseReturnValue:
        return _problem(error.code or 500, error.description or error.name)

    return app


def _problem(status: int, message: str) -> ResponseReturnValue:
    if controls.from_browser():
        return render_template("notice.html", title="That did not work", message=message), status
    return {"code": status, "msg": message, "data": None}, status
