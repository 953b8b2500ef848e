"""Who made each of many payments, from which wallet, and for which period.

Receipts and exports both ask here, so that they cannot disagree.
"""

from collections.abc import Sequence

from merchant.rules.calendar import Period
from merchant.rules.records import (
    Authorization,
    Customer,
    Grant,
    Intent,
    Payment,
    Refund,
    Subscription,
)
from merchant.storage.transaction import Transaction


def payers(tx: Transaction, records: Sequence[Payment | Refund]) -> dict[str, Customer]:
    """The customers behind these payments or refunds, by the ID of their subscription."""
    ids = {each.subscription_id for each in records}
    return customers_of(tx, tx.find_in(Subscription, "id", ids))


def customers_of(tx: Transaction, subscriptions: Sequence[Subscription]) -> dict[str, Customer]:
    """The customer of each subscription, by the subscription's ID."""
    found = tx.find_in(Customer, "id", {each.customer_id for each in subscriptions})
    by_id = {customer.id: customer for customer in found}
    return {each.id: by_id[each.customer_id] for each in subscriptions}


def wallets(tx: Transaction, payments: Sequence[Payment]) -> dict[str, str | None]:
    """The wallet that made each payment, which the subscription may since have left."""
    links = tx.find_in(Authorization, "id", {each.authorization_id for each in payments})
    by_link = {link.id: link.wallet for link in links}
    return {each.id: by_link[each.authorization_id] for each in payments}


def periods_bought(tx: Transaction, payments: Sequence[Payment]) -> dict[str, Period]:
    """The period that each payment bought. One that bought none, such as a short one, is absent."""
    by_intent = {each.intent_id: each.id for each in payments if each.intent_id}
    periods = {
        by_intent[intent.id]: Period(intent.period_start, intent.period_end)
        for intent in tx.find_in(Intent, "id", by_intent)
        if intent.period_start is not None
    }
    # A payment on a plan that the subscription had left has a grant, and no intent.
    rest = {each.id: each.subscription_id for each in payments if each.id not in periods}
    for grant in tx.find_in(Grant, "subscription_id", set(rest.values())):
        if grant.payment_id in rest and grant.until != grant.start:
            periods[grant.payment_id] = Period(grant.start, grant.end)
    return periods
