"""The Developers page: API keys, and the list of webhook endpoints."""

from flask import Blueprint, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from merchant.context import Context
from merchant.rules.alerts import Alert, AlertKind
from merchant.staff import keys
from merchant.staff.permissions import Role, needs
from merchant.storage import tables
from merchant.storage.records import ApiKey, Endpoint
from merchant.web import forms, guard
from merchant.web.admin import endpoints, stale_forms

REVOKED_SHOWN = 20
IF_UNSEEN = "If you did not get the secret, revoke that key and make another."
DONE = {"revoke": "The key is revoked.", "delete": "The endpoint is deleted."}


def add_routes(admin: Blueprint, context: Context) -> None:
    @admin.get("/developers")
    def developers() -> ResponseReturnValue:
        return _page(context)

    @admin.post("/api-keys")
    @needs(Role.ADMIN)
    def create_key() -> ResponseReturnValue:
        try:
            new = forms.read(keys.NewApiKey, {"name": str, "scope": str})
            with context.database.write() as tx:
                stale_forms.refuse_repeat(tx, IF_UNSEEN)
                issued = keys.create(tx, new, context.clock.now())
        except forms.REFUSALS as error:
            return _page(context, forms.problem_of(error))
        return _page(context, issued=issued)

    @admin.post("/api-keys/<id>/revoke")
    @needs(Role.ADMIN)
    def revoke_key(id: str) -> ResponseReturnValue:
        with context.database.write() as tx:
            keys.revoke(tx, id, context.clock.now())
        return redirect(url_for(".developers", done="revoke"), 303)


def _page(
    context: Context, problem: forms.Problem | None = None, issued: tuple[ApiKey, str] | None = None
) -> tuple[str, int]:
    revoked_at, id = tables.api_keys.c.revoked_at, tables.api_keys.c.id
    with context.database.read() as tx:
        live = tx.find(ApiKey, revoked_at.is_(None), order_by=[id.desc()])
        latest = [revoked_at.desc(), id]
        revoked = tx.find(ApiKey, revoked_at.is_not(None), order_by=latest, limit=REVOKED_SHOWN)
        listeners = tx.find(Endpoint, order_by=[tables.endpoints.c.id])
        failing = tx.find(Alert, tables.alerts.c.kind == AlertKind.WEBHOOK_FAILING)
    html = render_template(
        "admin/developers.html",
        manages_keys=guard.may_open("pages.admin.create_key"),
        keys=live,
        revoked=revoked,
        issued=issued,
        endpoints=listeners,
        address=endpoints.address,
        failing={alert.subject for alert in failing},
        public_url=context.settings.merchant_public_url,
        values=request.form if problem else {},
        problem=problem,
        notice=DONE.get(request.args.get("done", "")),
    )
    return html, problem.status if problem else 200
