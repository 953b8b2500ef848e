"""The "Needs attention" page, and the remedies behind its buttons."""

import logging

from flask import Blueprint, abort, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from merchant import inputs, pricing, webhooks
from merchant.context import Context
from merchant.jobs import tracking
from merchant.reader import verdicts
from merchant.rules.alerts import NOT_DISMISSIBLE, AlertKind
from merchant.rules.errors import InvalidValue, NotAllowed
from merchant.rules.records import Plan
from merchant.storage import alerts, controls, inbox
from merchant.storage.records import Endpoint
from merchant.storage.tables import deliveries, endpoints
from merchant.storage.transaction import Transaction
from merchant.web import forms
from merchant.web.admin import attention

log = logging.getLogger(__name__)

DONE = {
    "hold-billing": "Billing is on hold. Charges already in flight still settle.",
    "release-billing": "Billing is running again.",
    "replay-callbacks": "The callbacks are queued. Any that still do not fit will come back here.",
    "dismiss-callbacks": "The callbacks are dismissed.",
    "release-batch": "The batch is released, and what is still due will be charged again.",
    "replay-webhooks": "Everything that the endpoint has not received is queued.",
    "accept-payment": "The payment is accepted, and pays for its period.",
    "accept-price": "The plan has the gateway's price. If it rose, each payer has to approve it.",
    "retire-plan": "The plan is retired. Its subscriptions end when their paid time does.",
    "void-payment": "The payment is voided. Its period is charged again only once you approve it.",
    "dismiss": "The alert is dismissed.",
}
AFTER_RESTORE = (
    "Run `paycycle-merchant billing release`. It first checks the gateway and the signer for "
    "charges that this database has not seen."
)


class Hold(inputs.Input):
    reason: inputs.Name


def add_routes(admin: Blueprint, context: Context) -> None:
    @admin.get("/attention")
    def needs_attention() -> str:
        return _page(context)

    @admin.post("/attention/<action>")
    def remedy(action: str) -> ResponseReturnValue:
        subject = request.form.get("subject", "")
        try:
            if action == "release-batch":
                _release_batch(context, subject)
            else:
                with context.database.write() as tx:
                    _apply(tx, action, subject, context.clock.now())
        except forms.REFUSALS as error:
            problem = forms.problem_of(error)
            return _page(context, problem), problem.status
        log.info("an operator applied a remedy", extra={"remedy": action, "subject": subject})
        return redirect(url_for(".needs_attention", done=action), 303)


def _page(context: Context, problem: forms.Problem | None = None) -> str:
    with context.database.read() as tx:
        concerns = attention.gather(context, tx)
        payers = attention.payers(tx, concerns)
        hold = controls.current_hold(tx)
        chains = {int(plan.chain_id): plan for plan in tx.find(Plan)}
        listeners = tx.find(Endpoint, order_by=[endpoints.c.id])
    done = request.args.get("done", "")
    is_stale = done == ("release-billing" if hold else "hold-billing")
    return render_template(
        "admin/attention.html",
        concerns=concerns,
        payers=payers,
        dismissible=set(AlertKind) - NOT_DISMISSIBLE.keys(),
        chains=chains,
        hold=hold,
        after_restore=AFTER_RESTORE if hold and hold.reconcile_after else None,
        endpoints={each.id: (webhooks.origin(each.url), each) for each in listeners},
        notice=None if is_stale else DONE.get(done),
        problem=problem,
    )


def _release_batch(context: Context, id: str) -> None:
    if request.form.get("checked") != "yes":
        raise InvalidValue(None, "confirm that the batch cannot land before you release it")
    tracking.release(context, id)


def _apply(tx: Transaction, action: str, subject: str, now: int) -> None:
    match action:
        case "hold-billing":
            controls.hold_billing(tx, forms.read(Hold, {"reason": str}).reason, now)
        case "release-billing":
            if (hold := controls.current_hold(tx)) and hold.reconcile_after:
                raise NotAllowed("not_reconciled", AFTER_RESTORE)
            controls.release_billing(tx)
        case "replay-callbacks":
            inbox.replay_set_aside(tx)
        case "dismiss-callbacks":
            inbox.dismiss_set_aside(tx)
        case "replay-webhooks":
            tx.require(Endpoint, subject, lock=True).enabled = True
            missed = deliveries.c.endpoint_id == subject, deliveries.c.status != "delivered"
            tx.execute(
                deliveries.update().where(*missed).values(status="pending", next_attempt_at=now)
            )
        case "accept-payment":
            pricing.accept_payment(tx, subject, now)
        case "accept-price":
            pricing.accept_price(tx, subject, forms.read(inputs.Price, {"amount": str}).amount, now)
        case "retire-plan":
            if request.form.get("checked") != "yes":
                raise InvalidValue(None, "confirm that all its subscriptions are to be cancelled")
            pricing.retire_plan(tx, subject, now)
        case "void-payment":
            if request.form.get("checked") != "yes":
                raise InvalidValue(None, "confirm that it was not paid before you void it")
            verdicts.void_payment(tx, subject, now)
        case "dismiss":
            if (kind := request.form.get("kind", "")) not in set(AlertKind):
                raise InvalidValue("kind", "is not a kind of alert")
            if why := NOT_DISMISSIBLE.get(AlertKind(kind)):
                raise NotAllowed("invalid_state", f"this alert cannot be dismissed: {why}")
            alerts.solve(tx, AlertKind(kind), subject)
        case _:
            abort(404, "There is no such remedy.")
