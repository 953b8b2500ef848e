"""Who is behind a request for a page, what they may see, and the log's entry for what they did."""

import json
from contextlib import ExitStack
from functools import partial

from flask import Flask, Response, abort, current_app, g, request

from merchant.context import Context
from merchant.rules.actors import PAYER, Actor
from merchant.staff import permissions
from merchant.staff.permissions import READING_METHODS, Viewer
from merchant.staff.redaction import Redactor
from merchant.storage import acting, activity
from merchant.storage.transaction import Transaction

# A route is served only if the first segment of its path is in one of these three.
STAFF = ("admin", "v1")  # a session or a bearer token, and then `permissions.require`
CUSTOMER_PAGES = ("portal", "subscribed", "unsubscribed", "buy", "receipt", "receipts")
OPEN = ("", "assets", "callbacks", "healthz", "metrics", "openapi.json")  # or checked by the route


def install(app: Flask, context: Context) -> None:
    redactor = app.extensions["redactor"] = Redactor(context.settings)
    app.extensions["log_change"] = partial(_log, context)
    app.jinja_env.globals.update(may_act=may_act)

    @app.before_request
    def sort_request() -> None:
        if request.url_rule is None:
            return
        if (name := section()) in CUSTOMER_PAGES:
            _act_as(PAYER)
        elif name not in STAFF and name not in OPEN:
            abort(403, "nobody has been given access to this route")

    @app.after_request
    def finish(response: Response) -> Response:
        if "acting" not in g:
            return response
        if response.status_code < 400 and _unlogged_action():
            # It stored nothing, as with a portal link. The reply waits until it is logged.
            with context.database.write() as tx:
                _log(context, tx)
        if "viewer" in g and not may_act():
            _redact(redactor, response)
        return response

    @app.teardown_request
    def stop_acting(_: BaseException | None) -> None:
        g.pop("acting", ExitStack()).close()


def section() -> str:
    return request.path.split("/")[1]


def admit(viewer: Viewer) -> None:
    """Let someone who is signed in to the dashboard go on, if their role allows this request."""
    g.viewer = viewer
    permissions.require(viewer, request.method, current_app.view_functions[request.endpoint or ""])
    _act_as(viewer.actor)


def may_act() -> bool:
    """Whether the viewer of a dashboard page may change things, and see links that act."""
    return "viewer" in g and g.viewer.may_act


def may_open(endpoint: str) -> bool:
    view = current_app.view_functions.get(endpoint)
    return view is not None and "viewer" in g and g.viewer.may("GET", view)


def shown(body: str) -> str:
    """An event's JSON, as this viewer may see it."""
    if may_act():
        return body
    return json.dumps(current_app.extensions["redactor"].document(json.loads(body)))


def leave_unlogged() -> None:
    """For a form that changes nothing of the business."""
    acting.current().is_logged = True


def log_about(id: str) -> None:
    """Name the object of the log's entry, where the path cannot. Call it before the commit."""
    g.logged_about = id


def _redact(redactor: Redactor, response: Response) -> None:
    """An export comes in whole lines, so no link is split between two of its parts."""
    if response.is_streamed:
        parts = response.iter_encoded()
        response.response = (redactor.text(part.decode()).encode() for part in parts)
    else:
        response.set_data(redactor.page(response.get_data(as_text=True)))


def _act_as(actor: Actor) -> None:
    action = (request.view_args or {}).get("action")
    where = "Dashboard" if section() == "admin" else section().capitalize()
    how = f"{where}: {action}" if action else where
    g.acting = ExitStack()
    g.acting.enter_context(acting.on_behalf_of(actor, how, current_app.extensions["log_change"]))


def _log(context: Context, tx: Transaction) -> None:
    """A change that has not logged itself is named after its route."""
    if action := _unlogged_action():
        named = (request.view_args or {}).get("id"), request.form.get("subject")
        about = activity.first_id(g.get("logged_about"), *named)
        edited = ", ".join(sorted(tx.changed_columns & request.form.keys()))
        detail = f"{acting.current().how}: {edited}" if edited else None
        activity.record(tx, context.clock.now(), action, about, detail)


def _unlogged_action() -> str | None:
    assert request.url_rule
    rule, arguments = request.url_rule.rule, request.view_args or {}
    if request.method in READING_METHODS:
        return None
    if section() != "admin":
        if "id" not in arguments:
            return None
        rule = f"/portal/subscriptions/{rule.rpartition('/')[2]}"
    action = activity.action_of(request.method, rule, arguments)
    return action if activity.needs_entry(action) else None
