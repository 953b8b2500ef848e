"""A subscription's callbacks, attempts, payments, events and requests, each put into words."""

import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

from merchant.rules.account import Account
from merchant.rules.records import Attempt, AttemptStatus, ChainCheck, Fault, Payment, Plan
from merchant.storage import tables
from merchant.storage.records import Callback, Event, LogEntry
from merchant.storage.transaction import R, Transaction
from merchant.web import wording

Tone = Literal["good", "bad", "warn", "plain"]
_ATTEMPTS: dict[AttemptStatus, tuple[str, Tone]] = {
    AttemptStatus.CLAIMED: ("Charge handed to the signer", "warn"),
    AttemptStatus.SENT: ("Charge sent, not final yet", "warn"),
    AttemptStatus.MINED: ("Charge mined, waiting for the gateway", "warn"),
    AttemptStatus.UNKNOWN: ("Charge with an unknown outcome", "warn"),
    AttemptStatus.SUCCEEDED: ("Charge went through", "plain"),
    AttemptStatus.FAILED: ("Charge failed", "bad"),
    AttemptStatus.VOIDED: ("Charge withdrawn before signing", "plain"),
    AttemptStatus.RELEASED: ("Charge released", "plain"),
}
# What someone asked for that sends no event, by its action in the log.
_REQUESTS = {
    "subscription.retry": "Retry asked for",
    "subscription.pay": "Charge approved",
    "payment_intent.pay": "Charge approved",
    "payment.accept": "Payment accepted",
    "subscription.portal_link": "Portal link made",
    "subscription.unsubscribe_link": "Link to revoke made",
}


@dataclass(frozen=True, eq=False)
class Entry:
    kind: Literal["callback", "attempt", "payment", "event", "request"]
    topic: str  # an event's type, an attempt's status, or what a callback reported
    at: int
    order: str  # within one second
    title: str
    tone: Tone = "plain"
    note: str | None = None
    plan: Plan | None = None
    hashes: list[str] = field(default_factory=list)
    body: str | None = None
    closed_at: int | None = None
    by: str | None = None  # who made a request

    @property
    def position(self) -> tuple[int, str]:
        return self.at, self.order

    @cached_property
    def event(self) -> dict[str, Any]:
        return dict(json.loads(self.body)) if self.kind == "event" and self.body else {}


def latest(tx: Transaction, account: Account, most: int) -> tuple[list[Entry], bool]:
    """Oldest first, as far back as the last `most` events. Also whether there are earlier ones."""

    def newest(kind: type[R]) -> list[R]:
        columns = tables.TABLE_OF[kind].c
        own = columns.subscription_id == account.subscription.id
        return tx.find(kind, own, order_by=[columns.id.desc()], limit=most)

    plans = {each.id: account.plans[each.plan_id] for each in account.authorizations}
    events = newest(Event)
    entries = [
        *(_attempt(each, plans[each.authorization_id]) for each in newest(Attempt)),
        *(_payment(each, plans[each.authorization_id]) for each in newest(Payment)),
        *map(_event, events),
        *map(_request, _requests(tx, account, most)),
    ]
    entries += [_callback(each, entries) for each in newest(Callback)]
    is_cut = len(events) == most
    kept = [each for each in entries if not is_cut or each.at >= events[-1].created_at]
    return sorted(kept, key=lambda entry: entry.position), is_cut


def _requests(tx: Transaction, account: Account, most: int) -> list[LogEntry]:
    """As expressions, the action and the ID cannot lure it off the index of customers."""
    log, subscription = tables.activity.c, account.subscription
    own = log.customer_id == subscription.customer_id, log.subscription_id == subscription.id
    wanted = log.action.concat("").in_(_REQUESTS)
    return tx.find(LogEntry, *own, wanted, order_by=[log.id.concat("").desc()], limit=most)


def _request(logged: LogEntry) -> Entry:
    at, title = logged.created_at, _REQUESTS[logged.action]
    return Entry("request", logged.action, at, _order(logged.id), title, by=logged.by.label)


def _attempt(attempt: Attempt, plan: Plan) -> Entry:
    title, tone = _ATTEMPTS[attempt.status]
    if attempt.fault is Fault.OURS:
        title, tone = "Charge failed on our side", "warn"
    entry = Entry("attempt", attempt.status, attempt.created_at, _order(attempt.id), title, tone)
    hashes, closed_at = attempt.tx_hashes, attempt.closed_at
    return replace(entry, note=attempt.reason, plan=plan, hashes=hashes, closed_at=closed_at)


def _payment(payment: Payment, plan: Plan) -> Entry:
    title, note = f"Received {wording.money(payment.amount, plan)}", None
    if payment.source != "callback":
        how = "Imported" if payment.source == "import" else "Found by polling"
        note = f"{how}, and booked at the plan's amount."
    elif payment.amount < plan.amount and payment.intent_id is None:
        note = f"Less than the plan's {wording.money(plan.amount, plan)}, so it bought nothing."
    elif payment.amount != plan.amount:
        note = f"The plan's price is {wording.money(plan.amount, plan)}."
    tone: Tone = "good" if payment.amount == plan.amount else "warn"
    if payment.voided_at:
        title, tone = f"Voided {wording.money(payment.amount, plan)}", "bad"
        note = "The gateway reported it, and the chain does not show it."
    elif payment.chain_check is not ChainCheck.UNCHECKED:
        note = f"{note or ''} {wording.label(payment.chain_check)} by the chain.".strip()
        tone = "bad" if payment.chain_check is ChainCheck.CONTRADICTED else tone
    at, order, hashes = payment.created_at, _order(payment.id), [payment.tx_hash]
    return Entry("payment", payment.id, at, order, title, tone, note, plan, hashes)


def _event(event: Event) -> Entry:
    title = wording.label(event.type.replace(".", " "))
    return Entry("event", event.type, event.created_at, _order(event.id), title, body=event.body)


def _callback(callback: Callback, others: list[Entry]) -> Entry:
    """Its ID holds no time, so within its second it goes just after what could have caused it."""
    summary, at = callback.summary or "", callback.received_at
    causes = [
        each.order
        for each in others
        if each.at == at
        and (each.topic.endswith(".created") or (each.kind == "attempt" and "charge" in summary))
    ]
    order = f"{max(causes, default='')} {callback.id:020}"
    body = callback.body.decode(errors="replace")
    entry = Entry("callback", "", at, order, f"Gateway: {summary}", body=body)
    if callback.status in ("set_aside", "dismissed"):
        return replace(entry, title="Callback set aside", tone="warn", note=summary)
    if callback.status != "applied":
        return replace(entry, note="Not applied yet.")
    return replace(entry, topic=summary.partition(":")[0])


def _order(id: str) -> str:
    """What follows an ID's prefix sorts by the time at which it was made."""
    return id.rpartition("_")[2]
