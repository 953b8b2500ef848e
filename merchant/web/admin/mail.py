"""The Mail page: what was refused, what was sent, and a preview of each message."""

import sqlalchemy as sa
from flask import Blueprint, Response, abort, g, make_response, redirect, render_template, url_for
from flask.typing import ResponseReturnValue

from merchant import inputs
from merchant.context import Context
from merchant.mail.rendering import Renderer
from merchant.rules.alerts import AlertKind
from merchant.rules.mail import MailKind
from merchant.rules.records import Customer
from merchant.storage import alerts, mail
from merchant.storage.records import Message
from merchant.storage.tables import messages
from merchant.web.admin import paging

REFUSALS_SHOWN = 10
MOST_COUNTED = 10_000
# A message has inline styles, and perhaps pictures from elsewhere. It can run and post nothing.
PREVIEW_POLICY = (
    "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src http: https: data:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'self'"
)
WHEN = {
    MailKind.WELCOME: "A trial or a subscription starts",
    MailKind.RECEIPT: "A payment is confirmed",
    MailKind.TRIAL_ENDING: "Three days before a trial ends",
    MailKind.FUNDS_LOW: "A wallet is short, three days and one day before a charge",
    MailKind.PAYMENT_FAILED: "The first of a run of failed charges",
    MailKind.ACCESS_ENDED: "Access ends, for any reason",
    MailKind.CANCELLED: "A subscription is cancelled",
    MailKind.PORTAL_LINK: "A customer asks for a link to the portal",
}


class Shown(inputs.Input):
    refused: bool = False


def add_routes(admin: Blueprint, context: Context) -> None:
    settings = context.settings

    @admin.get("/mail", endpoint="mail")
    def overview() -> str:
        only_refused, renderer = paging.query(Shown).refused, Renderer(settings)
        with context.database.read() as tx:
            page = paging.newest_first(tx, Message, *([mail.IS_REFUSED] if only_refused else []))
            newest = [messages.c.id.desc()]
            refused = tx.find(Message, mail.IS_REFUSED, order_by=newest, limit=REFUSALS_SHOWN + 1)
            some = sa.select(messages.c.id).where(mail.IS_WAITING).limit(MOST_COUNTED).subquery()
            waiting = tx.execute(sa.select(sa.func.count()).select_from(some)).scalar_one()
            ids = {each.customer_id for each in (*page.rows, *refused)}
            customers = {each.id: each for each in tx.find_in(Customer, "id", ids)}
        return render_template(
            "admin/mail.html",
            settings=settings,
            only_refused=only_refused,
            page=page,
            refused=refused[:REFUSALS_SHOWN],
            more_refused=len(refused) > REFUSALS_SHOWN,
            waiting=waiting,
            customers=customers,
            when=WHEN,
            template_problems=renderer.check(context.clock.now()),
            overrides=renderer.overrides,
        )

    @admin.get("/mail/previews/<kind>")
    def mail_preview(kind: str) -> str:
        known, renderer = _kind(kind), Renderer(settings)
        g.has_frame = True
        return render_template(
            "admin/mail_preview.html",
            kind=known,
            when=WHEN,
            is_sent=settings.sends(known),
            letter=renderer.preview(known, context.clock.now()),
            overrides=renderer.overrides,
        )

    @admin.get("/mail/previews/<kind>/html")
    def mail_preview_html(kind: str) -> Response:
        g.framed_policy = PREVIEW_POLICY
        return make_response(Renderer(settings).preview(_kind(kind), context.clock.now()).html)

    @admin.post("/mail/send-again")
    @admin.post("/mail/<id>/send-again")
    def send_mail_again(id: str | None = None) -> ResponseReturnValue:
        with context.database.write() as tx:
            mail.send_again(tx, context.clock.now(), id and tx.require(Message, id).id)
            if not tx.find(Message, mail.IS_REFUSED, limit=1):
                alerts.solve(tx, AlertKind.MAIL_REFUSED, "mail")
        return redirect(url_for(".mail", done="send-again"), 303)


def _kind(name: str) -> MailKind:
    return MailKind(name) if name in set(MailKind) else abort(404)
