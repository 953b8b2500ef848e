"""Loading accounts in bulk, and saving what the rules did to them."""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa

from merchant import views
from merchant.rules import timeline
from merchant.rules.account import Account
from merchant.rules.actors import SCHEDULE, Actor
from merchant.rules.errors import NotFound
from merchant.rules.mail import occasions
from merchant.rules.movements import position
from merchant.rules.records import (
    Attempt,
    Authorization,
    Grant,
    Intent,
    Payment,
    Plan,
    Reading,
    Subscription,
)
from merchant.storage import alerts, mail, movements, outbox, readings, tables, timers
from merchant.storage.surroundings import StoredSurroundings
from merchant.storage.transaction import Condition, Transaction


def load(
    tx: Transaction,
    subscriptions: Sequence[Subscription],
    now: int,
    *,
    history: bool = False,
    writing: bool = False,
) -> list[Account]:
    """Accounts as stored, in a few queries. `history` adds every payment, attempt and grant."""
    ids = [subscription.id for subscription in subscriptions]
    intent_ids = [each.intent_id for each in subscriptions if each.intent_id]
    authorizations = tx.find_in(Authorization, "subscription_id", ids)
    plan_ids = {authorization.plan_id for authorization in authorizations}
    plans = {plan.id: plan for plan in tx.find_in(Plan, "id", plan_ids)}
    accounts: dict[str, Account] = {}
    others = StoredSurroundings(tx, accounts, writing=writing)
    for each in subscriptions:
        accounts[each.id] = Account(now=now, subscription=each, plans=plans, surroundings=others)
    for authorization in authorizations:
        accounts[authorization.subscription_id].authorizations.append(authorization)
    for intent in tx.find_in(Intent, "id", intent_ids):
        accounts[intent.subscription_id].intents.append(intent)
    for attempt in _attempts(tx, ids, intent_ids, history):
        accounts[attempt.subscription_id].attempts.append(attempt)
    in_dispute = [each.id for each in subscriptions if each.disputed_amount is not None]
    for payment in tx.find_in(Payment, "subscription_id", ids if history else in_dispute):
        accounts[payment.subscription_id].payments.append(payment)
    grants = tx.find_in(Grant, "subscription_id", ids, null=None if history else "superseded_at")
    for grant in sorted(grants, key=lambda grant: grant.number):
        accounts[grant.subscription_id].grants.append(grant)
    for reading in tx.find_in(Reading, "id", ids):
        accounts[reading.id].reading = reading
    return list(accounts.values())


def read(tx: Transaction, id: str, now: int, *, history: bool = False) -> Account:
    """One account as it stands at `now`, even if the worker is behind. Nothing is saved."""
    (account,) = load(tx, [tx.require(Subscription, id)], now, history=history)
    timeline.advance(account)
    return account


def of_customer(tx: Transaction, customer_id: str, now: int) -> list[Account]:
    """A customer's accounts, oldest first, each as `read` gives it."""
    accounts = load(tx, tx.find_in(Subscription, "customer_id", [customer_id]), now)
    for account in accounts:
        timeline.advance(account)
    return accounts


@contextmanager
def changing(
    tx: Transaction, ids: Collection[str], now: int, *, history: bool = False
) -> Iterator[list[Account]]:
    """Lock these subscriptions and advance them to `now`; save them and their events on exit."""
    locked = tx.find_in(Subscription, "id", ids, lock=True)
    accounts = load(tx, locked, now, history=history, writing=True)
    stored = [record for account in accounts for record in _parts(account)]
    tx.track(stored)
    before = {account.subscription.id: position(account) for account in accounts}
    not_due = [account for account in accounts if not _is_due(account)]
    for account in accounts:
        with account.acted_on_by(SCHEDULE):
            timeline.advance(account)
    yield accounts
    _save(tx, accounts, {record.id for record in stored})
    movements.record(tx, accounts, before)
    if any(map(_is_due, not_due)):
        timers.hasten(tx, "bill")


@contextmanager
def changing_one(tx: Transaction, id: str, now: int) -> Iterator[Account]:
    with changing(tx, [id], now) as accounts:
        if not accounts:
            raise NotFound("subscription")
        yield accounts[0]


@contextmanager
def changing_payment(tx: Transaction, id: str, now: int) -> Iterator[tuple[Account, Payment]]:
    """A payment, in its account with the whole history."""
    with changing(tx, [tx.require(Payment, id).subscription_id], now, history=True) as (account,):
        yield account, next(each for each in account.payments if each.id == id)


def insert(tx: Transaction, accounts: Sequence[Account]) -> None:
    tx.add(*(account.subscription for account in accounts))
    _save(tx, accounts, set())
    movements.record(tx, accounts, {})


def wake(tx: Transaction, now: int, *where: Condition) -> None:
    """Have the worker look at these subscriptions again, because their plan has changed."""
    columns = tables.subscriptions.c
    # Locked by ID, as the worker does. An update alone would lock them in any order.
    chosen = sa.select(columns.id).where(*where).order_by(columns.id)
    update = tables.subscriptions.update().values(wake_at=now)
    tx.execute(update.where(columns.id.in_(chosen.with_for_update(key_share=True))))


def _save(tx: Transaction, accounts: Sequence[Account], stored: set[str]) -> None:
    events, to_tell, is_mailing = [], [], bool(mail.kinds_queued(tx))
    for account in accounts:
        wake_at = account.subscription.wake_at
        with account.acted_on_by(_concluder(account)):
            timeline.conclude(account)
        _note_canceller(account, tx.actor)
        if is_mailing:
            to_tell += [(account, each) for each in occasions(account, stored, wake_at)]
        tx.add(*(record for record in _parts(account) if record.id not in stored))
        for notice in account.notices:
            data, id = views.notice(account, notice), account.subscription.id
            about = id, notice.sequence, notice.actor
            events.append(outbox.new_event(notice.type, data, account.now, *about))
    outbox.publish(tx, events)
    mail.queue(tx, to_tell)
    for account in accounts:
        for alert in account.alerts:
            alerts.raise_alert(tx, alert, account.next_sequence())
        for kind, subject in account.solved:
            alerts.solve(tx, kind, subject)
    readings.weigh(tx, (proof for account in accounts for proof in account.proofs))
    tx.flush()


def _concluder(account: Account) -> Actor | None:
    """Who is named for what follows from a change, such as the end of access: whoever made it."""
    return account.notices[-1].actor if account.notices else SCHEDULE


def _note_canceller(account: Account, saver: Actor) -> None:
    subscription = account.subscription
    for notice in account.notices:
        if notice.type == "subscription.cancelled":
            subscription.cancelled_by = (notice.actor or saver).type
    if subscription.cancelled_at is None:
        subscription.cancelled_by = None


def _is_due(account: Account) -> bool:
    return (account.subscription.bill_at or math.inf) <= account.now


def _parts(account: Account) -> list[Any]:
    charges = [*account.intents, *account.attempts, *account.payments]
    return [*account.authorizations, *charges, *account.grants, *filter(None, [account.reading])]


def _attempts(
    tx: Transaction, ids: list[str], intent_ids: list[str], history: bool
) -> list[Attempt]:
    if history:
        return tx.find_in(Attempt, "subscription_id", ids)
    latest = tx.find_in(Attempt, "intent_id", intent_ids)
    known = {attempt.id for attempt in latest}
    still_open = tx.find_in(Attempt, "subscription_id", ids, null="closed_at")
    return [attempt for attempt in still_open if attempt.id not in known] + latest
