"""Finding subscriptions and customers by whatever the operator has in hand."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa

from merchant.rules.errors import InvalidValue
from merchant.storage.tables import (
    attempts,
    authorizations,
    batches,
    customers,
    events,
    intents,
    payments,
    receipts,
    refunds,
    subscriptions,
)
from merchant.storage.transaction import Condition, Transaction

MOST_MATCHES = 1000
MOST_CHOICES = 20
_HASH = re.compile(r"(?:0x)?([0-9a-f]{64})")

Query = sa.Select[Any]


class SeveralCustomers(InvalidValue):
    def __init__(self, param: str, ids: list[str]) -> None:
        super().__init__(param, "several customers match, so choose one or type more")
        self.ids = ids


def matches(tx: Transaction, text: str) -> set[str]:
    """The IDs of matching subscriptions. Each kind of match stops at `MOST_MATCHES`."""
    found: set[str] = set()
    for query in _queries(tx, text):
        found.update(tx.execute(query.limit(MOST_MATCHES)).scalars())
    return found


def customers_matching(tx: Transaction, text: str) -> set[str]:
    """The IDs of those who match, or whose subscription does."""
    owners = sa.select(subscriptions.c.customer_id).where(subscriptions.c.id.in_(matches(tx, text)))
    queries = (owners, *_customers(tx, text))
    return {id for query in queries for id in tx.execute(query).scalars()}


def one_customer(tx: Transaction, text: str, param: str) -> str:
    """The ID of the customer that the text names. A whole match outranks the start of another."""
    spelt = [sa.func.lower(each) for each in _spellings(text)]
    whole = [
        sa.select(customers.c.id).where(sa.func.lower(customers.c[name]).in_(spelt))
        for name in ("email", "name")
    ]
    by_id, by_external_id, *by_start = _customers(tx, text)
    for queries in ([by_id], [by_external_id], whole, by_start):
        rows = (tx.execute(query.limit(MOST_CHOICES)).scalars() for query in queries)
        found: list[str] = sorted({id for ids in rows for id in ids}, reverse=True)
        if len(found) > 1:
            raise SeveralCustomers(param, found[:MOST_CHOICES])
        if found:
            return found[0]
    raise InvalidValue(param, "no customer has this email, name or ID")


def _spellings(text: str) -> list[str]:
    """SQLite folds only ASCII, so text with other letters is tried in each usual case."""
    if text.isascii():
        return [text]
    text = unicodedata.normalize("NFC", typed := text)
    return sorted({typed, text, text.lower(), text.upper(), text.title(), text.capitalize()})


def _queries(tx: Transaction, text: str) -> Iterator[Query]:
    ours = sa.select(subscriptions.c.id)
    yield ours.where(subscriptions.c.id == text)
    for table in (authorizations, intents, attempts, payments, refunds, events):
        yield sa.select(table.c.subscription_id).where(table.c.id == text)
    yield sa.select(attempts.c.subscription_id).where(attempts.c.batch_id == text)
    if re.fullmatch(r"[0-9]{1,18}", text):
        numbered = sa.select(receipts.c.id).where(receipts.c.number == int(text))
        yield sa.select(payments.c.subscription_id).where(payments.c.id.in_(numbered))

    for theirs in _customers(tx, text):
        yield ours.where(subscriptions.c.customer_id.in_(theirs))

    authorized = sa.select(authorizations.c.subscription_id)
    yield authorized.where(authorizations.c.gateway_key == text)
    # A shorter start, such as the T of a name, would match every wallet on a chain.
    if len(text) >= 6:
        yield authorized.where(_starts_with(tx, authorizations.c.wallet, text))

    if match := _HASH.fullmatch(text.lower()):
        yield authorized.where(authorizations.c.user_hash == match[1])
        for table in (payments, refunds):
            yield sa.select(table.c.subscription_id).where(table.c.tx_hash == match[1])
        # Only its batch knows a transaction that failed, is in flight or was replaced.
        hashes = sa.type_coerce(batches.c.tx_hashes, sa.Text)
        sent = sa.select(batches.c.id).where(hashes.contains(match[1]))
        yield sa.select(attempts.c.subscription_id).where(attempts.c.batch_id.in_(sent))


def _customers(tx: Transaction, text: str) -> Iterator[Query]:
    texts = customers.c.email, customers.c.name
    for condition in (
        customers.c.id == text,
        customers.c.external_id == text,
        *(_starts_with(tx, column, each) for column in texts for each in _spellings(text)),
    ):
        yield sa.select(customers.c.id).where(condition).limit(MOST_MATCHES)


def _starts_with(tx: Transaction, column: sa.Column[str], text: str) -> Condition:
    """In the form for which each database uses the index on the lowered column."""
    lowered = sa.func.lower(column)
    if tx.is_postgres:
        return lowered.like(sa.func.lower(re.sub(r"([\\%_])", r"\\\1", text) + "%"))
    return lowered.between(sa.func.lower(text), sa.func.lower(text + "\U0010ffff"))
