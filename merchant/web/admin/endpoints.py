"""A webhook endpoint's page: its settings, its secret, and its deliveries."""

import json
from typing import Literal

from flask import Blueprint, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from merchant import inputs, webhooks
from merchant.api import parsing
from merchant.context import Context
from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.errors import InvalidValue
from merchant.staff import endpoints
from merchant.staff.permissions import Role, needs
from merchant.storage import tables
from merchant.storage.records import Delivery, Endpoint, Event
from merchant.storage.transaction import Condition
from merchant.web import forms, guard
from merchant.web.admin import paging, stale_forms

IF_UNSEEN = "If you did not get the secret, use Replace the secret on the endpoint's page."
FIELDS: dict[str, forms.Reader] = {
    "url": str,
    "description": str,
    "event_types": lambda text: text.replace(",", " ").split(),
}
BLANK = {"url": "", "description": None, "event_types": ["*"]}
DONE = {
    "save": "The endpoint is saved.",
    "enable": "The endpoint gets new events again.",
    "disable": "The endpoint gets no new events. Those that are pending wait for it.",
    "replay": "The event is queued.",
}


class Filters(inputs.Input):
    status: Literal["pending", "failed"] | None = None


def add_routes(admin: Blueprint, context: Context) -> None:
    @admin.route("/new-endpoint", methods=["GET", "POST"])
    @needs(Role.WRITE)
    def new_endpoint() -> ResponseReturnValue:
        problem = None
        if request.method == "POST":
            try:
                new = forms.read(inputs.NewEndpoint, FIELDS)
                with context.database.write() as tx:
                    stale_forms.refuse_repeat(tx, IF_UNSEEN)
                    endpoint, secret = endpoints.create(tx, context.vault, new, context.clock.now())
                return _page(context, endpoint.id, secret=secret)
            except forms.REFUSALS as error:
                problem = forms.problem_of(error)
        html = render_template("admin/new_endpoint.html", values=request.form, problem=problem)
        return html, problem.status if problem else 200

    @admin.get("/webhook-endpoints/<id>")
    def webhook_endpoint(id: str) -> ResponseReturnValue:
        return _page(context, id)

    @admin.post(
        "/webhook-endpoints/<id>/<any(save, enable, disable, rotate, replay, delete):action>"
    )
    def change_endpoint(id: str, action: str) -> ResponseReturnValue:
        try:
            secret = _apply(context, id, action)
        except forms.REFUSALS as error:
            return _page(context, id, forms.problem_of(error))
        if secret:
            return _page(context, id, secret=secret)
        if action == "delete":
            return redirect(url_for(".developers", done=action), 303)
        return redirect(url_for(".webhook_endpoint", id=id, done=action), 303)

    @admin.get("/deliveries/<id>")
    def delivery(id: str) -> str:
        with context.database.read() as tx:
            found = tx.require(Delivery, id)
            endpoint = tx.require(Endpoint, found.endpoint_id)
            event = tx.require(Event, found.event_id)
        return render_template(
            "admin/delivery.html",
            delivery=found,
            endpoint=endpoint,
            address=address,
            event=event,
            body=json.dumps(json.loads(guard.shown(event.body)), indent=2, ensure_ascii=False),
        )


def address(endpoint: Endpoint) -> str:
    """A reader sees only the host, since the path may hold a token."""
    return endpoint.url if guard.may_act() else webhooks.origin(endpoint.url)


def _apply(context: Context, id: str, action: str) -> str | None:
    """Returns the new secret, if it made one."""
    now = context.clock.now()
    with context.database.write() as tx:
        stale_forms.refuse_repeat(tx, IF_UNSEEN)
        match action:
            case "save":
                change = parsing.parse(inputs.EndpointUpdate, stale_forms.changed(FIELDS, BLANK))
                endpoints.update(tx, id, change, now)
            case "enable" | "disable":
                endpoints.update(tx, id, inputs.EndpointUpdate(enabled=action == "enable"), now)
            case "rotate":
                rotation = forms.read(inputs.Rotation, {"overlap_seconds": forms.number})
                return endpoints.rotate_secret(tx, context.vault, id, rotation, now)[1]
            case "replay":
                endpoints.replay(tx, id, forms.read(inputs.Replay, {"event_id": str}).event_id, now)
            case "delete":
                if request.form.get("checked") != "yes":
                    raise InvalidValue(None, "confirm that its deliveries are to be deleted too")
                endpoints.delete(tx, id, now)
    return None


def _page(
    context: Context, id: str, problem: forms.Problem | None = None, secret: str | None = None
) -> tuple[str, int]:
    status, home = paging.query(Filters).status, url_for(".webhook_endpoint", id=id)
    with context.database.read() as tx:
        endpoint = tx.require(Endpoint, id)
        page = paging.newest_first(tx, Delivery, *_deliveries(id, status), home=home)
        kind, subject = tables.alerts.c.kind, tables.alerts.c.subject
        failing = tx.find(Alert, kind == AlertKind.WEBHOOK_FAILING, subject == id)
    stored = {
        "url": endpoint.url,
        "description": endpoint.description,
        "event_types": "\n".join(endpoint.event_types),
    }
    html = render_template(
        "admin/endpoint.html",
        endpoint=endpoint,
        address=address,
        secret=secret,
        failing=failing[0] if failing else None,
        deliveries=page.rows,
        pages=(page.newer_url, page.older_url),
        status=status,
        now=context.clock.now(),
        values=stale_forms.remembered(stored) | (request.form.to_dict() if problem else {}),
        problem=problem,
        notice=DONE.get(request.args.get("done", "")),
    )
    return html, problem.status if problem else 200


def _deliveries(endpoint_id: str, status: str | None) -> list[Condition]:
    columns = tables.deliveries.c
    where = [columns.endpoint_id == endpoint_id]
    return [*where, tables.IS_UNDELIVERED, columns.status == status] if status else where
