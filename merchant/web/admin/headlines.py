"""What a row of the timeline says happened, and who did it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from merchant.rules.actors import Actor
from merchant.web import wording
from merchant.web.admin.entries import Entry, Tone

Data = Mapping[str, Any]


class Headline(NamedTuple):
    title: str
    tone: Tone = "plain"
    note: str | None = None


ACCESS_PROLONGED = "Access carried on"
_EVENTS = {
    "subscription.created": Headline("Created"),
    "subscription.authorized": Headline("Approved with a wallet"),
    "subscription.activated": Headline("Started", "good"),
    "subscription.past_due": Headline("Became past due", "bad"),
    "subscription.paused": Headline("Paused"),
    "subscription.resumed": Headline("Resumed"),
    "subscription.cancelled": Headline("Cancelled", "warn"),
    "subscription.reactivated": Headline("Reactivated"),
    "subscription.expired": Headline("Expired", "warn"),
    "subscription.access_ended": Headline("Access ended", "warn"),
    "subscription.overage": Headline("Went over its quota"),
    "subscription.trial_will_end": Headline("The trial ends soon"),
    "subscription.renewal_upcoming": Headline("The renewal is near"),
    "subscription.funds_low": Headline("The wallet is short for the next charge", "warn"),
    "payment_intent.created": Headline("A payment fell due"),
    "payment_intent.requires_action": Headline("A payment waits for approval", "warn"),
    "payment_intent.failed": Headline("A payment was declined", "bad"),
    "payment.corrected": Headline("The gateway corrected a payment's amount", "warn"),
    "payment.voided": Headline("A payment was voided", "bad"),
    "payment.refund_voided": Headline("A refund was voided", "warn"),
}
_END_REASONS = {
    "scheduled": "On the date that was set for it.",
    "revoked": "The customer revoked the wallet's approval.",
    "link_lapsed": "Its link was never approved.",
    "unpaid": "The last retry failed.",
    "not_renewed": "It was not set to renew.",
    "plan_retired": "Its plan was retired.",
    "refunded": "With a refund.",
}
# What `subscription.updated` may be about. The first that has changed names the row.
_UPDATES = {
    "cancel_at": "Cancellation date changed",
    "auto_renew": "Renewal changed",
    "auto_pay_limit": "Auto-pay limit changed",
    "effective_end": "End of access changed",
    "metadata": "Metadata changed",
    "return_url": "Return URL changed",
    "features": "Features changed",
}


def of(lead: Entry, events: list[Entry], earlier: Data | None) -> Headline:
    if lead.topic == "subscription.authorized" and earlier:
        # The first or a new wallet is news in itself. A trial or another plan is greater news.
        for update in (each for each in events if each.topic == "subscription.updated"):
            if title := next(_new_terms(earlier, update.event["data"]), None):
                return Headline(title, note="Approved with a wallet.")
    if lead.kind == "event":
        return _event(lead, earlier)
    topics = {each.topic for each in events}
    note = [lead.note] if lead.note else []
    if lead.kind == "payment" and earlier and earlier.get("failure") and lead.tone == "good":
        note.insert(0, "Recovered after a decline.")
    if "subscription.past_due" in topics:
        note = [*map(wording.sentence, note), "It is past due."]
    return Headline(lead.title.replace("Received", "Paid", 1), lead.tone, " ".join(note))


def who(event: Entry) -> str | None:
    """None for an event from before this was recorded."""
    actor = event.event.get("actor")
    return Actor(**actor).label if actor else None


def _event(event: Entry, earlier: Data | None) -> Headline:
    data = event.event["data"]
    headline = _EVENTS.get(event.topic, Headline(event.title))
    match event.topic:
        case "subscription.cancelled" | "subscription.expired":
            return headline._replace(note=_END_REASONS.get(data["end_reason"]))
        case "subscription.extended":
            return Headline(f"Given {wording.counted(data['gift']['days'], 'day')} free", "good")
        case "payment.refunded":
            refund = data["refund"]
            return Headline(
                f"Refunded {refund['amount']} {data['currency']}", "warn", refund["reason"]
            )
        case "subscription.updated" if earlier:
            return Headline(next(_updates(earlier, data), "Updated"))
    return headline


def _new_terms(old: Data, new: Data) -> Iterator[str]:
    if new["plan_id"] != old["plan_id"]:
        # Events of release 0.1.0 have no `plan`.
        yield f"Plan changed to {new['plan']['name']}" if "plan" in new else "Plan changed"
    if new["status"] != old["status"]:
        status = wording.label(new["status"]).lower()
        yield "Trial started" if status == "trialing" else f"Now {status}"


def _updates(old: Data, new: Data) -> Iterator[str]:
    yield from _new_terms(old, new)
    if new.get("payment_url") not in (None, old.get("payment_url")):
        yield "Change of plan offered" if new.get("pending_plan_id") else "New payment link made"
    yield from (words for name, words in _UPDATES.items() if new.get(name) != old.get(name))
    # Events of release 0.1.0 have no `access`.
    until, earlier = ((each.get("access") or {}).get("until") for each in (new, old))
    if until and earlier and until != earlier:
        yield ACCESS_PROLONGED if until > earlier else "Access shortened"
