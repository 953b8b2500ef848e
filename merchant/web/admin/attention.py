"""What needs the operator's hand: the open alerts, and what has not become one yet."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import sqlalchemy as sa
from flask import g

from merchant.context import Context
from merchant.health.problems import WORKED_OUT, Problem
from merchant.rules import schedule
from merchant.rules.alerts import REMEDIES, Alert, AlertKind
from merchant.rules.alerts import TITLES as ALERT_TITLES
from merchant.rules.calendar import HOUR
from merchant.rules.records import (
    Authorization,
    Batch,
    Customer,
    Intent,
    IntentStatus,
    Payment,
    Plan,
    Subscription,
)
from merchant.storage import accounts, controls, gathering, queries, tables
from merchant.storage.records import Callback
from merchant.storage.transaction import Condition, Transaction
from merchant.web import wording
from merchant.web.admin.figures import intent_is

SHOWN = 10
# Every page shows the number of concerns, so counting stops here.
MOST_COUNTED = 10_000
DELAYED_AFTER = HOUR

# The most urgent first. The last two are seen only here, and are no kind of alert.
TITLES: dict[str, str] = {
    "worker": ALERT_TITLES[AlertKind.WORKER_STOPPED],
    **{kind.value: title for kind, title in ALERT_TITLES.items()},
    "delayed": "Renewals are delayed",
    "held": "Payments wait for approval",
}

_WHY_HELD: dict[schedule.Hold | None, str] = {
    schedule.Hold.SHORT_PAYMENT: "an earlier payment fell short",
    schedule.Hold.HIGHER_PRICE: "the payer has yet to approve the higher price",
    schedule.Hold.AUTO_PAY_LIMIT: "above the auto-pay limit",
}


@dataclass(frozen=True)
class Item:
    cause: str
    since: int | None = None
    subject: str = ""
    subscription_id: str | None = None
    batch: Batch | None = None
    mispriced: tuple[Plan, int] | None = None  # with what the gateway charged for it
    payment: Payment | None = None


@dataclass(frozen=True)
class Concern:
    kind: str
    remedy: str
    count: int
    items: list[Item]  # the first few

    @property
    def title(self) -> str:
        return TITLES.get(self.kind) or wording.label(self.kind)

    @property
    def counted(self) -> str:
        return f"{self.count:,}{'+' if self.count >= MOST_COUNTED else ''}"


def gather(context: Context, tx: Transaction) -> list[Concern]:
    now = context.clock.now()
    found = [*_alerts(tx, _problems(context)), *_set_aside(tx), *_delayed(tx, now), *_held(tx, now)]
    urgency = {kind: place for place, kind in enumerate(TITLES)}
    return sorted(found, key=lambda concern: urgency.get(concern.kind, len(urgency)))


def payers(tx: Transaction, concerns: list[Concern]) -> dict[str, tuple[Customer, Plan]]:
    """Who pays what, for each subscription that is shown."""
    ids = {item.subscription_id for each in concerns for item in each.items if item.subscription_id}
    rows = tx.find_in(Subscription, "id", ids)
    customers = {c.id: c for c in tx.find_in(Customer, "id", {row.customer_id for row in rows})}
    plans = {plan.id: plan for plan in tx.find_in(Plan, "id", {row.plan_id for row in rows})}
    return {row.id: (customers[row.customer_id], plans[row.plan_id]) for row in rows}


def _problems(context: Context) -> list[Problem]:
    """A page asks twice: for its own content, and for the count in the menu."""
    if "problems" not in g:
        g.problems = [each for each in context.health.problems() if each.kind in WORKED_OUT]
    return list(g.problems)


def _alerts(tx: Transaction, problems: list[Problem]) -> Iterator[Concern]:
    columns = tables.alerts.c
    for kind in AlertKind:
        # These show even if no worker is left to store them, or no database to store them in.
        if items := [Item(each.cause) for each in problems if each.kind is kind]:
            name = "worker" if kind is AlertKind.WORKER_STOPPED else kind
            yield Concern(name, REMEDIES[kind], len(items), items)
            continue
        if kind is AlertKind.CALLBACK_SET_ASIDE:
            continue  # the callbacks themselves say more
        if alerts := tx.find(Alert, columns.kind == kind, order_by=[columns.subject], limit=SHOWN):
            items = [_item(tx, alert) for alert in alerts]
            yield Concern(kind, REMEDIES[kind], _count(tx, columns.kind == kind), items)


def _item(tx: Transaction, alert: Alert) -> Item:
    if alert.kind is AlertKind.PRICE_MISMATCH:
        return _mispriced(tx, alert)
    subscription_id, batch = alert.subscription_id, None
    if alert.kind is AlertKind.OUTCOME_UNKNOWN:
        batch = tx.get(Batch, alert.subject)
    elif alert.kind is AlertKind.ROW_MISMATCH and (row := tx.get(Authorization, alert.subject)):
        subscription_id = row.subscription_id
    return Item(alert.message, alert.raised_at, alert.subject, subscription_id, batch)


def _mispriced(tx: Transaction, alert: Alert) -> Item:
    """The alert is about a subscription's payment, or about a plan that is overpaid unheld."""
    item = Item(alert.message, alert.raised_at, alert.subject, alert.subscription_id)
    own = tables.payments.c.subscription_id == alert.subject
    for payment in tx.find(Payment, queries.IS_DISPUTED, own, order_by=[tables.payments.c.id]):
        mispriced = tx.require(Plan, payment.plan_id), payment.amount
        return replace(item, mispriced=mispriced, payment=payment)
    plan = tx.get(Plan, alert.subject)
    if plan and plan.overpaid_amount:
        return replace(item, mispriced=(plan, plan.overpaid_amount))
    return item


def _set_aside(tx: Transaction) -> Iterator[Concern]:
    columns, kind = tables.callbacks.c, AlertKind.CALLBACK_SET_ASIDE
    aside = columns.status == "set_aside"
    if found := tx.find(Callback, aside, order_by=[columns.received_at.desc()], limit=SHOWN):
        items = [
            Item(each.summary or "", each.received_at, subscription_id=each.subscription_id)
            for each in found
        ]
        yield Concern(kind, REMEDIES[kind], _count(tx, aside), items)


def _delayed(tx: Transaction, now: int) -> Iterator[Concern]:
    bill_at = tables.subscriptions.c.bill_at
    late = gathering.is_overdue(tx, now - DELAYED_AFTER)
    if not (found := tx.find(Subscription, late, order_by=[bill_at], limit=SHOWN)):
        return
    held, held_plans = controls.current_hold(tx) is not None, queries.held_plans(tx)
    rows = tx.find_in(Authorization, "id", [each.authorization_id for each in found])
    pay_times = {row.subscription_id: row.next_pay_time or 0 for row in rows}
    items = []
    for each in found:
        if held:
            cause = "billing is on hold"
        elif each.plan_id in held_plans:
            cause = "its plan is held until the price is settled"
        elif (wait := pay_times[each.id] - now) > 0:
            cause = f"the gateway allows the next charge in {wording.span(wait)}"
        elif each.backoffs:
            cause = "the last charge failed through no fault of the customer"
        else:
            cause = "the gateway has not offered it, or the signer could not be asked"
        items.append(Item(cause, each.bill_at, subscription_id=each.id))
    remedy = (
        "Each is charged as soon as it can be. Access lasts for the plan's longest wait, or, if "
        "the subscription is past due, only for its grace days. "
        "If the delay goes on, run `paycycle-merchant doctor`."
    )
    yield Concern("delayed", remedy, _count(tx, late), items)


def _held(tx: Transaction, now: int) -> Iterator[Concern]:
    held = intent_is(IntentStatus.REQUIRES_ACTION)
    if found := tx.find(Intent, held, limit=SHOWN):
        owners = tx.find_in(Subscription, "id", {each.subscription_id for each in found})
        by_id = {each.subscription.id: each for each in accounts.load(tx, owners, now)}
        items = []
        for each in found:
            why = schedule.reason_to_hold(by_id[each.subscription_id], each)
            cause = _WHY_HELD.get(why, "it is about to be released")
            items.append(Item(cause, each.created_at, subscription_id=each.subscription_id))
        remedy = "Open the subscription, and approve the payment or cancel."
        yield Concern("held", remedy, _count(tx, held), items)


def _count(tx: Transaction, condition: Condition) -> int:
    some = sa.select(sa.literal(1)).where(condition).limit(MOST_COUNTED).subquery()
    count: int = tx.execute(sa.select(sa.func.count()).select_from(some)).scalar_one()
    return count
