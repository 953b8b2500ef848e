"""Erasing a customer: what says who they are goes, and what says what they paid stays."""

import json
import re
from collections.abc import Collection, Sequence
from typing import Any

import sqlalchemy as sa
from pydantic import Field

from merchant import inputs, views
from merchant.rules import endings
from merchant.rules.records import ERASED_USER, Authorization, Customer, EndReason, Subscription
from merchant.storage import accounts, controls, inbox, mail, outbox, replies, tables
from merchant.storage.records import Event
from merchant.storage.transaction import Transaction
from merchant.vault import Vault

ERASED = "[erased]"
# What each personal field of an event's data becomes.
_BLANKS: dict[str, Any] = {
    **dict.fromkeys(("external_id", "payer_info", "email", "name", "phone", "return_url")),
    "metadata": {},
}
_events = tables.events.c
_UNATTACHED = _events.subscription_id.is_(None)


class Erasure(inputs.Input):
    immediately: bool = Field(False, description="End access now, not when the paid period ends")
    erase_receipts: bool = Field(
        False, description="Also remove the name and address from receipts that have been issued"
    )


def erase(tx: Transaction, vault: Vault, id: str, options: Erasure, now: int) -> Customer:
    """All or nothing. Repeating it is harmless, and erases whatever has been noted since."""
    if not tx.is_postgres:
        tx.connection.exec_driver_sql("PRAGMA secure_delete = ON")
    customer = tx.require(Customer, id, lock=True)
    ids = [each.id for each in tx.find_in(Subscription, "customer_id", [id])]
    quoted = _addresses(tx, customer)
    mail.silence(tx)
    with accounts.changing(tx, ids, now) as own:
        links = [link for account in own for link in account.authorizations]
        for account in own:
            subscription = account.subscription
            subscription.erased, subscription.metadata, subscription.return_url = True, {}, None
            endings.cancel(account, EndReason.REQUESTED, immediately=options.immediately)
        quoted |= {repr(link.gateway_user_id) for link in links if _is_imported(link)}
        for link in links:
            _blank_link(link)

    history = [*_of_customer(tx, id), *tx.find_in(Event, "subscription_id", ids, lock=True)]
    for event in history:
        event.body = _blanked(event.body)
    _blank_books(tx, ids, options)
    _blank_alerts(tx, quoted, [each for each in history if each.type == "operator.alert"])
    mail.erase(tx, id)
    inbox.forget(tx, ids, [link.gateway_key for link in links])
    replies.forget(tx, vault, id)

    customer.external_id = customer.payer_key = None
    customer.email = customer.email_key = customer.name = customer.phone = None
    customer.metadata, customer.archived = {}, True
    customer.link_version += 1
    if customer.erased_at is None:
        customer.erased_at = now
        outbox.publish(
            tx, [outbox.new_event("customer.erased", views.customer(customer), now, None)]
        )
    return customer


def _addresses(tx: Transaction, customer: Customer) -> set[str]:
    """Their present one, and those to which they were sent mail."""
    columns = tables.messages.c
    used = tx.execute(sa.select(columns.recipient).where(columns.customer_id == customer.id))
    return set(filter(None, [customer.email, *used.scalars()]))


def _is_imported(link: Authorization) -> bool:
    """Then the gateway knows the payer by the merchant's own ID for them, not by one of ours."""
    return link.link_url is None and link.gateway_user_id not in ("", ERASED_USER)


def _blank_link(link: Authorization) -> None:
    link.reference = None
    if _is_imported(link):
        link.gateway_user_id = ERASED_USER


def _of_customer(tx: Transaction, id: str) -> list[Event]:
    """Their `customer.created`. IDs sort by time, so it is among the first that follow theirs."""
    theirs = _UNATTACHED, _events.type == "customer.created", _events.body.contains(f'"id":"{id}"')
    later = _events.id >= f"evt_{id.partition('_')[2][:14]}"
    found = tx.find(Event, *theirs, later, order_by=[_events.id], limit=1, lock=True)
    return found or tx.find(Event, *theirs, ~later, lock=True)


def _blanked(body: str) -> str:
    """By the fields' names, so that values which have since been edited go too."""
    event = json.loads(body)
    data = event["data"]
    data |= {name: blank for name, blank in _BLANKS.items() if name in data}
    if "refund" in data:
        data["refund"]["reason"] = None
    return _compact(event)


def _blank_books(tx: Transaction, ids: Sequence[str], options: Erasure) -> None:
    refunds, receipts, payments = tables.refunds, tables.receipts, tables.payments
    tx.execute(refunds.update().where(refunds.c.subscription_id.in_(ids)).values(reason=None))
    if options.erase_receipts:
        # Locked, because a receipt that is being issued would otherwise be missed.
        theirs = sa.select(payments.c.id).where(payments.c.subscription_id.in_(ids))
        tx.execute(theirs.order_by(payments.c.id).with_for_update(key_share=True))
        nameless = receipts.update().values(buyer_name=None, buyer_email=None)
        tx.execute(nameless.where(receipts.c.id.in_(theirs)))


def _blank_alerts(tx: Transaction, values: Collection[str], own: list[Event]) -> None:
    """An alert may quote a mail server or the gateway, and they the payer's address or ID."""
    if not values:
        return
    pattern = re.compile(rf"(?<![\w.+-])(?:{'|'.join(map(re.escape, values))})(?!\.?[\w-])", re.I)
    alerts = tables.alerts
    for kind, subject, message, *_ in tx.execute(alerts.select()).all():
        if pattern.search(message):
            this = alerts.update().where(alerts.c.kind == kind, alerts.c.subject == subject)
            tx.execute(this.values(message=pattern.sub(ERASED, message)))
    for event in own + _alerts_that_may_quote(tx, values):
        event.body = _compact(_without(pattern, json.loads(event.body)))
    this_ledger = tables.controls.c.id == controls.ALERT_LEDGER
    ledger = tx.execute(sa.select(tables.controls.c.value).where(this_ledger).with_for_update())
    if told := ledger.scalar():
        controls.put(tx, controls.ALERT_LEDGER, _without(pattern, told))


def _alerts_that_may_quote(tx: Transaction, values: Collection[str]) -> list[Event]:
    spelt = (json.dumps(value, ensure_ascii=False)[1:-1] for value in values)
    quotes = sa.or_(*(_events.body.icontains(each, autoescape=True) for each in spelt))
    return tx.find(Event, _UNATTACHED, _events.type == "operator.alert", quotes, lock=True)


def _without(pattern: re.Pattern[str], value: Any) -> Any:
    match value:
        case str():
            return pattern.sub(ERASED, value)
        case list():
            return [_without(pattern, each) for each in value]
        case dict():
            return {name: _without(pattern, each) for name, each in value.items()}
    return value


def _compact(event: dict[str, Any]) -> str:
    return json.dumps(event, ensure_ascii=False, separators=(",", ":"))
