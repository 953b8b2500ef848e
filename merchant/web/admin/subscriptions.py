"""The list of subscriptions, one subscription, and what the operator can do to it."""

from collections.abc import Callable
from typing import Annotated, Any

from flask import Blueprint, abort, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue
from pydantic import ConfigDict, Field

from merchant import inputs, links, subscribing, views
from merchant.api import parsing
from merchant.context import Context
from merchant.rules import actions, changes, endings, gifts, offers, schedule
from merchant.rules.account import Account
from merchant.rules.alerts import REMEDIES, Alert, AlertKind
from merchant.rules.errors import RuleError
from merchant.rules.records import Change, Customer, EndReason, Plan, Status, Subscription
from merchant.storage import accounts, tables
from merchant.storage.transaction import Transaction
from merchant.web import forms, guard
from merchant.web.admin import paging, payments, search, timeline
from merchant.web.standing import standing, still_holds

PAGE_SIZE = 25
DONE = {
    "created": "The link is ready. Send it to the customer.",
    "reused": (
        "The customer already has this subscription, so no other was made. Send them the portal"
        " link, or change the plan below."
    ),
    "cancel": "Cancelled. No new charge will be sent.",
    "complimentary": "The subscription is active, and will never be charged.",
    "extend": "The free days are given.",
    "pause": "Paused.",
    "resume": "Resumed.",
    "reactivate": "Reactivated.",
    "retry": "The payment will be tried again within seconds.",
    "pay": "The payment is approved, and will be charged within seconds.",
    "payment-link": "The link is ready. Send it to the customer.",
    "change-plan": "The link is ready. The plan changes once the customer approves it.",
}


class Filters(inputs.Input):
    q: Annotated[str, Field(max_length=254)] | None = None
    status: Annotated[Status, Field(strict=False)] | None = None
    plan_id: inputs.Name | None = None


class TimelinePage(inputs.Input):
    model_config = ConfigDict(strict=False)

    page: int = Field(1, ge=1, le=1000)


def _cancel(account: Account) -> None:
    options = forms.read(inputs.Cancellation, {"immediately": lambda text: text == "yes"})
    endings.cancel(account, EndReason.REQUESTED, immediately=options.immediately)


def _pause(account: Account) -> None:
    actions.pause(account, forms.read(inputs.Pause, {"resume_at": str}).resume_at)


CHANGES: dict[str, Callable[[Account], None]] = {
    "cancel": _cancel,
    "pause": _pause,
    "resume": actions.resume,
    "reactivate": actions.reactivate,
    "retry": actions.retry,
    "pay": lambda account: actions.pay(account, request.form.get("intent_id", "")),
}


def add_routes(admin: Blueprint, context: Context) -> None:
    @admin.get("/subscriptions")
    def subscriptions() -> str:
        with context.database.read() as tx:
            listing = _listing(tx, paging.query(Filters))
        return render_template("admin/subscriptions.html", **listing)

    @admin.get("/subscriptions/<id>")
    def subscription(id: str) -> str:
        return _detail(context, id)

    @admin.post("/subscriptions/<id>/<action>")
    def act(id: str, action: str) -> ResponseReturnValue:
        try:
            if action in CHANGES:
                now = context.clock.now()
                with context.database.write() as tx, accounts.changing_one(tx, id, now) as account:
                    CHANGES[action](account)
            elif shown := _make_link(context, id, action):
                return _detail(context, id, **shown)
        except forms.REFUSALS as error:
            problem = forms.problem_of(error)
            return _detail(context, id, problem=problem, values=request.form), problem.status
        return redirect(url_for(".subscription", id=id, done=action), 303)


def _listing(tx: Transaction, filters: Filters) -> dict[str, Any]:
    columns = tables.subscriptions.c
    chosen = filters.model_dump(include={"status", "plan_id"}, exclude_none=True)
    where = [columns[name] == value for name, value in chosen.items()]
    found = search.matches(tx, filters.q) if filters.q else None
    if found is not None:
        where.append(columns.id.in_(found))
    page = paging.newest_first(tx, Subscription, *where, size=PAGE_SIZE)
    customers = tx.find_in(Customer, "id", {row.customer_id for row in page.rows})
    return {
        "page": page,
        "is_partial": len(found or ()) >= search.MOST_MATCHES,
        "kept": filters.model_dump(exclude_none=True),
        "customers": {customer.id: customer for customer in customers},
        "plans": {plan.id: plan for plan in tx.find(Plan, order_by=[tables.plans.c.name])},
        "statuses": list(Status),
        "next_payment_at": schedule.next_payment_at,
    }


def _make_link(context: Context, id: str, action: str) -> dict[str, Any] | None:
    """Returns what the page must show now, because it is not stored."""
    now = context.clock.now()
    with context.database.read() as tx:
        account = accounts.read(tx, id, now)
        customer = tx.require(Customer, account.subscription.customer_id)
    plan, change = account.plan, Change.KEEP
    match action:
        case "portal-link":
            return {"portal_link": links.portal_link(context.settings, customer, now)}
        case "unsubscribe-link":
            options = forms.read(inputs.UnsubscribeOptions, {"authorization_id": str})
            return {"unsubscribe_link": subscribing.unsubscribe_link(context, account, options)}
        case "change-plan":
            wish = _plan_change()
            with context.database.read() as tx:
                plan, change = subscribing.usable_plan(tx, wish.plan_id), wish.change
            changes.check_plan_change(account, plan, change)
            if wish.preview:
                guard.leave_unlogged()
                terms = changes.terms(account, plan, change)
                return {"preview": {"plan": plan, "change": change, "terms": terms}}
        case "payment-link":
            offers.require_no_offer(account)
        case _:
            abort(404, "There is no such action.")
    draft = subscribing.draft_link(context, account, plan, change, lasting=True)
    with context.database.write() as tx:
        subscribing.store_link(tx, draft, now)
    return None


def _plan_change() -> inputs.PlanChange:
    values = forms.filled({"plan_id": str, "preview": bool})
    if (way := request.form.get("change", Change.BILL_NOW)) != Change.BILL_NOW:
        values[way] = True
    return parsing.parse(inputs.PlanChange, values)


def _detail(context: Context, id: str, **shown: Any) -> str:
    page = paging.query(TimelinePage).page
    with context.database.read() as tx:
        account = accounts.read(tx, id, context.clock.now())
        customer = tx.require(Customer, account.subscription.customer_id)
        rows, has_older = timeline.page_of(tx, account, page)
        paid = payments.latest(tx, subscription_id=id)
        plans = tx.find(Plan, ~tables.plans.c.archived, order_by=[tables.plans.c.name])
        columns = tables.alerts.c
        subjects = columns.subject.in_([id, account.authorization.id])
        alerts = tx.find(Alert, columns.kind.in_(REMEDIES), subjects)
        by_chain = [AlertKind.PAYMENT_CONTRADICTED, AlertKind.UNREPORTED_TRANSFER]
        alerts += tx.find(Alert, columns.kind.in_(by_chain), columns.subscription_id == id)
    done = request.args.get("done", "")
    blank = dict.fromkeys(("problem", "portal_link", "unsubscribe_link", "preview"))
    return render_template(
        "admin/subscription.html",
        it=standing(account),
        customer=customer,
        paid=paid,
        rows=rows,
        shown=guard.shown,
        can_extend=gifts.can_extend(account),
        page=page,
        has_older=has_older,
        alerts=map(views.alert, alerts),
        other_plans=[plan for plan in plans if _can_change_to(account, plan)],
        notice=DONE.get(done) if still_holds(done, account) else None,
        **blank | shown,
    )


def _can_change_to(account: Account, plan: Plan) -> bool:
    try:
        changes.check_plan_change(account, plan, Change.BILL_NOW)
    except RuleError:
        return False
    return True
