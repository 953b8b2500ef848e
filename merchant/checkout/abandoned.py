"""Deleting checkouts that no wallet approved, with the address that was typed."""

from typing import cast

import sqlalchemy as sa

from merchant.rules import checkouts, ids, states
from merchant.rules.account import Account
from merchant.rules.calendar import DAY
from merchant.rules.records import AuthorizationStatus, Customer, Subscription
from merchant.storage import accounts, addresses, mail, tables
from merchant.storage.transaction import Condition, Transaction

KEPT_DAYS = 3
# From choosing a new customer's ID to storing it, with the gateway's answer in between.
_LONGEST_CHECKOUT = 10 * 60


def find(tx: Transaction, now: int) -> list[str]:
    """The subscriptions that may be abandoned. `delete` decides."""
    links, subscriptions = tables.authorizations, tables.subscriptions
    query = (
        sa.select(links.c.subscription_id)
        .join(subscriptions, subscriptions.c.authorization_id == links.c.id)
        .where(cast(Condition, sa.text(tables.UNAPPROVED_CHECKOUT)))
        .where(links.c.created_at < now - KEPT_DAYS * DAY)
        .where(subscriptions.c.id == links.c.subscription_id)
        .where(subscriptions.c.status.not_in(states.LIVE))
    )
    return list(tx.execute(query).scalars())


def delete(tx: Transaction, id: str, now: int) -> None:
    if (seen := tx.get(Subscription, id)) is None:
        return
    customer = tx.require(Customer, seen.customer_id)
    addresses.lock(tx, customer.email or "")  # a visitor may be about to use this customer again
    customer = tx.require(Customer, customer.id, lock=True)
    locked = tx.find_in(Subscription, "customer_id", [customer.id], lock=True)
    own = accounts.load(tx, locked, now)
    if not any(each.subscription.id == id and _is_abandoned(each) for each in own):
        return
    _delete_events(tx, tables.events.c.subscription_id == id)
    logged = tables.activity.c.customer_id == customer.id
    tx.execute(tables.activity.delete().where(logged, tables.activity.c.subscription_id == id))
    for table in (tables.messages, tables.intents, tables.authorizations):
        tx.execute(table.delete().where(table.c.subscription_id == id))
    tx.execute(tables.subscriptions.delete().where(tables.subscriptions.c.id == id))
    if len(own) == 1 and checkouts.is_placeholder(customer, own):
        _delete_events(tx, _announces(customer))
        tx.execute(tables.activity.delete().where(logged))
        mail.erase(tx, customer.id)
        tx.execute(tables.customers.delete().where(tables.customers.c.id == customer.id))


def _is_abandoned(account: Account) -> bool:
    """A link lapses only once the gateway shows it unapproved, so no approval can still arrive."""
    closed = AuthorizationStatus.LAPSED, AuthorizationStatus.REVOKED
    return (
        checkouts.is_unapproved(account)
        and account.subscription.status not in states.LIVE
        and not account.grants
        and all(each.status in closed for each in account.authorizations)
    )


def _announces(customer: Customer) -> Condition:
    """Matches the customer's `customer.created` event.

    No index has the customer, so the search is narrowed by the time that IDs begin with.
    """
    events = tables.events.c
    made_then = events.id.between(*ids.made_after(customer.id, "evt", _LONGEST_CHECKOUT))
    return made_then & (events.type == "customer.created") & events.body.contains(customer.id)


def _delete_events(tx: Transaction, chosen: Condition) -> None:
    found = tx.execute(sa.select(tables.events.c.id).where(chosen)).scalars().all()
    tx.execute(tables.deliveries.delete().where(tables.deliveries.c.event_id.in_(found)))
    tx.execute(tables.events.delete().where(tables.events.c.id.in_(found)))
