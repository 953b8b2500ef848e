"""Signing in and out, and the guard before every other page of the dashboard."""

import logging
import re
import secrets

from flask import (
    Blueprint,
    Response,
    abort,
    g,
    make_response,
    redirect,
    render_template,
    request,
    url_for,
)
from flask.typing import ResponseReturnValue

from merchant.context import Context
from merchant.rules.calendar import DAY
from merchant.staff.permissions import READING_METHODS, Role, needs
from merchant.storage import tables
from merchant.storage.throttle import Throttled
from merchant.web import forms, guard, visitors, wording
from merchant.web.admin.sessions import SESSION_SECONDS, Sessions
from paycycle.xpay import same_secret

log = logging.getLogger(__name__)

PASSWORD_CHANGED = "Your password is changed. Sign in with the new one."
FORM_LOST = "You had been signed out, so that form changed nothing. Sign in, and then do it again."
# Before sign-in it holds a random value, to which the sign-in form's CSRF token is tied.
SESSION_COOKIE = "paycycle_session"
DEVICE_COOKIE = "paycycle_device"
DEVICE_SECONDS = 180 * DAY


def add_routes(admin: Blueprint, context: Context) -> None:
    sessions, settings = Sessions(context), context.settings

    def set_cookie(response: Response, name: str, value: str, seconds: int) -> None:
        forms.set_cookie(response, settings, name, value, "/admin", seconds)

    def has_csrf_token() -> bool:
        expected = sessions.csrf_token(_cookie())
        return bool(_cookie()) and same_secret(request.form.get("csrf_token", ""), expected)

    def form(problem: forms.Problem | None = None) -> Response:
        cookie = _cookie() or secrets.token_urlsafe(32)
        g.csrf_token = sessions.csrf_token(cookie)
        uses_token = not settings.merchant_admin_password
        with context.database.read() as tx:
            has_staff = tx.count(tables.staff) > 0
        page = render_template(
            "admin/sign_in.html",
            problem=problem,
            uses_token=uses_token,
            has_staff=has_staff,
            notice=PASSWORD_CHANGED if request.args.get("done") == "password" else None,
            warning=FORM_LOST if request.args.get("done") == "nothing" else None,
            values={"name": request.form.get("name")},
        )
        response = make_response(page, problem.status if problem else 200)
        if not _cookie():
            set_cookie(response, SESSION_COOKIE, cookie, SESSION_SECONDS)
        return response

    @admin.before_request
    def require_session() -> ResponseReturnValue | None:
        if request.endpoint == "pages.admin.sign_in":
            return None
        if (viewer := sessions.viewer(_cookie())) is None:
            if request.method == "POST" and request.endpoint != "pages.admin.sign_out":
                return redirect(url_for(".sign_in", done="nothing"), 303)
            wanted = request.full_path.removesuffix("?") if request.method == "GET" else "/admin"
            return redirect(url_for(".sign_in", next=None if wanted == "/admin" else wanted), 303)
        if request.method not in READING_METHODS and not has_csrf_token():
            abort(403, "This form is out of date. Reload its page and try again.")
        g.csrf_token = sessions.csrf_token(_cookie())
        guard.admit(viewer)
        return None

    @admin.route("/sign-in", methods=["GET", "POST"])
    def sign_in() -> ResponseReturnValue:
        if request.method != "POST":
            return redirect(_next_page(), 303) if sessions.viewer(_cookie()) else form()
        if not has_csrf_token():
            return form(forms.Problem(403, "This form was out of date, or cookies are off."))
        address, device = visitors.address(settings), request.cookies.get(DEVICE_COOKIE, "")
        name = request.form.get("name", "").strip()
        try:
            token = sessions.sign_in(name, request.form.get("password", ""), address, device)
        except Throttled as throttled:
            wait = wording.span(throttled.seconds + 59)
            response = form(forms.Problem(429, f"Too many tries. Try again in {wait}."))
            response.headers["Retry-After"] = str(throttled.seconds)
            return response
        if token is None:
            log.warning("refused a sign-in", extra={"address": address})
            wrong = "That name or password is wrong." if name else "That password is wrong."
            return form(forms.Problem(403, wrong, "password"))
        log.info("an operator signed in", extra={"address": address, "account": name or None})
        response = make_response(redirect(_next_page(), 303))
        set_cookie(response, SESSION_COOKIE, token, SESSION_SECONDS)
        set_cookie(response, DEVICE_COOKIE, sessions.new_device(name), DEVICE_SECONDS)
        return response

    @admin.post("/sign-out")
    @needs(Role.READ)
    def sign_out() -> Response:
        guard.leave_unlogged()
        sessions.sign_out(_cookie())
        response = make_response(redirect(url_for(".sign_in"), 303))
        set_cookie(response, SESSION_COOKIE, "", 0)
        return response


def _cookie() -> str:
    return request.cookies.get(SESSION_COOKIE, "")


def _next_page() -> str:
    """Only ever a page of the dashboard."""
    wanted = request.args.get("next", "")
    is_ours = re.fullmatch(r"/admin(/[\w-][\w.-]*)*(\?[!-~]*)?", wanted, re.ASCII)
    return request.script_root + (wanted if is_ours else "/admin")
