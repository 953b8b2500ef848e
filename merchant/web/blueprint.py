"""What all pages share: templates, the stylesheet, security headers and error pages."""

import hashlib
from functools import cache
from pathlib import Path

from flask import (
    Blueprint,
    Flask,
    Response,
    abort,
    g,
    make_response,
    redirect,
    render_template,
    request,
    url_for,
)
from jinja2 import StrictUndefined
from werkzeug.exceptions import HTTPException

from merchant import views
from merchant.api.parsing import MAX_BODY_BYTES, require_storable
from merchant.context import Context
from merchant.links import BadLink
from merchant.rules.chains import Chain
from merchant.storage import chains
from merchant.web import copying, guard, payer_pages, wording
from merchant.web.admin.blueprint import admin_blueprint
from merchant.web.forms import problem_of
from merchant.web.guard import CUSTOMER_PAGES, section
from merchant.webhooks import origin

POLICY = (
    "default-src 'none'; style-src 'self'; img-src {images}; base-uri 'none'; "
    "frame-ancestors 'none'; form-action 'self' {gateway}"
)
STYLESHEET = Path(__file__).with_name("static") / "pages.css"


def register_pages(app: Flask, context: Context) -> None:
    settings = context.settings
    pages = Blueprint(
        "pages",
        __name__,
        template_folder="templates",
        static_folder="static",
        static_url_path="/assets",
    )
    pages.register_blueprint(admin_blueprint(context), url_prefix="/admin")
    payer_pages.register(app, pages, context)
    pages.add_url_rule("/", "home", lambda: redirect(url_for(".admin.overview")))
    pages.before_request(_refuse_bad_requests)
    app.register_blueprint(pages)
    guard.install(app, context)

    def known_chains() -> dict[int, Chain]:
        if "chains" not in g:
            with context.database.read() as tx:
                g.chains = chains.known(tx)
        return dict(g.chains)

    app.jinja_env.undefined = StrictUndefined
    app.jinja_env.filters.update(wording.FILTERS, qr_code=views.qr_code)
    app.jinja_env.globals.update(
        explorer_url=lambda plan, tx_hash: wording.explorer_url(settings, plan, tx_hash),
        network=lambda plan: wording.network(settings, known_chains(), plan),
        chain_name=lambda id, family: wording.chain_name(known_chains(), id, family),
        copy_script=copying.script,
        stylesheet=_stylesheet_url,
        is_sandbox=settings.pay_env == "sandbox",
        style_version=_digest(STYLESHEET.name),
    )
    # A browser holds the redirect that follows a form to `form-action` too.
    policy = POLICY.format(gateway=origin(settings.page_url), images=payer_pages.images(settings))

    @app.after_request
    def protect(response: Response) -> Response:
        if is_page():
            own = copying.allowed_in(policy) + ("; frame-src 'self'" if "has_frame" in g else "")
            response.headers.update(
                {
                    # Only a preview of mail is shown in a frame, under a policy of its own.
                    "Content-Security-Policy": g.get("framed_policy", own),
                    "Cache-Control": "no-store",
                    "Referrer-Policy": "no-referrer",
                    "X-Content-Type-Options": "nosniff",
                    "X-Frame-Options": "SAMEORIGIN" if "framed_policy" in g else "DENY",
                    "X-Robots-Tag": "noindex",
                }
            )
        elif request.endpoint == "pages.static" and response.status_code in (200, 304):
            response.headers["Cache-Control"] = "public, max-age=86400"
        return response


def is_page() -> bool:
    """Judged by the path, since a request that matches no route has no blueprint."""
    return section() in ("admin", *CUSTOMER_PAGES)


def error_page(error: Exception) -> Response:
    for_customer = section() in CUSTOMER_PAGES
    unrouted = request.url_rule is None and getattr(error, "code", None) == 404
    if isinstance(error, BadLink) or (for_customer and unrouted):
        status, title = 404, "This link is not valid"
        message = "It may have expired. Go back to where you found it and ask for a new one."
    else:
        status, message, _ = problem_of(error, for_customer=for_customer)
        title = "Not found" if status == 404 else "That did not work"
    template = "portal/error.html" if for_customer else "error.html"
    page = render_template(template, title=title, message=message, status=status)
    response = make_response(page, status)
    if isinstance(error, HTTPException):
        response.headers.extend(pair for pair in error.get_headers() if pair[0] != "Content-Type")
    return response


def _stylesheet_url(name: str) -> str:
    """It changes with the file, so that browsers may keep it."""
    return url_for("pages.static", filename=name, v=_digest(name))


@cache
def _digest(name: str) -> str:
    return hashlib.sha256(STYLESHEET.with_name(name).read_bytes()).hexdigest()[:12]


def _refuse_bad_requests() -> None:
    request.max_content_length = MAX_BODY_BYTES
    if request.method == "POST" and request.headers.get("Sec-Fetch-Site") == "cross-site":
        abort(403, "Forms from other sites are refused.")
    # A token is judged by its signature alone.
    path = {name: value for name, value in (request.view_args or {}).items() if name != "token"}
    require_storable([path, request.args.to_dict(), request.form.to_dict()], "the request")
