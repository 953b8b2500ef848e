"""The outbox of mail to payers, written in the transaction of the change itself.

A row says only whom to tell of what. The words and the link are made when it is sent, so the
database never holds a link that acts for a payer.
"""

from collections.abc import Collection, Sequence

import sqlalchemy as sa

from merchant.rules.account import Account
from merchant.rules.calendar import DAY, HOUR
from merchant.rules.ids import new_id
from merchant.rules.mail import MailKind, Occasion
from merchant.rules.records import Customer
from merchant.storage import controls
from merchant.storage.database import Database
from merchant.storage.records import Message
from merchant.storage.tables import customers, messages
from merchant.storage.transaction import Condition, Transaction, columns_of

# The most portal links that a customer is sent within each of these times.
PORTAL_LINK_LIMITS = {HOUR: 5, DAY: 20}
IS_WAITING = messages.c.next_try_at.is_not(None)
# A literal, because SQLite does not match a bound value with a partial index.
IS_REFUSED = messages.c.status == sa.literal_column("'refused'")

_KINDS = "paycycle_mail_kinds"
_SINCE = "mail_since"
_OFF_SINCE = "mail_off_since"


def turn_on(database: Database, kinds: Collection[MailKind]) -> None:
    """Have this process's transactions queue these kinds. Until then they queue none."""
    database.engine.update_execution_options(**{_KINDS: frozenset(kinds)})


def silence(tx: Transaction) -> None:
    """Queue nothing for the rest of this transaction, which only records what is past."""
    tx.connection.execution_options(**{_KINDS: frozenset[MailKind]()})


def kinds_queued(tx: Transaction) -> frozenset[MailKind]:
    return frozenset(tx.connection.get_execution_options().get(_KINDS, ()))


def queue(tx: Transaction, found: Sequence[tuple[Account, Occasion]]) -> None:
    kinds = kinds_queued(tx)
    wanted = [(account, each) for account, each in found if _is_wanted(each, kinds)]
    if not wanted or _is_catching_up(tx):
        return
    ids = {account.subscription.customer_id for account, _ in wanted}
    addressed = sa.select(customers.c.id).where(customers.c.id.in_(ids), customers.c.email != "")
    reachable = set(tx.execute(addressed).scalars())
    rows = [
        columns_of(_message(customer_id, account.subscription.id, occasion, account.now))
        for account, occasion in wanted
        if (customer_id := account.subscription.customer_id) in reachable
    ]
    tx.insert_absent(messages, rows)


def queue_portal_link(tx: Transaction, customer: Customer, now: int) -> bool:
    """False if that message is off, there is no address, one is waiting, or a limit is reached."""
    if MailKind.PORTAL_LINK not in kinds_queued(tx) or not customer.email:
        return False
    tx.get(Customer, customer.id, lock=True)  # so that requests side by side count each other
    theirs = messages.c.customer_id == customer.id, messages.c.kind == MailKind.PORTAL_LINK
    recent = tx.find(Message, *theirs, messages.c.created_at > now - max(PORTAL_LINK_LIMITS))
    if any(each.status == "waiting" and each.recipient == customer.email for each in recent):
        return False
    for seconds, most in PORTAL_LINK_LIMITS.items():
        if sum(each.created_at > now - seconds for each in recent) >= most:
            return False
    message = _message(customer.id, None, Occasion(MailKind.PORTAL_LINK, "", now), now)
    message.recipient = customer.email
    tx.execute(messages.insert(), columns_of(message))
    return True


def send_again(tx: Transaction, now: int, id: str | None = None) -> None:
    """Queue a refused message afresh, or all. Each goes to the present address, if still true."""
    refused = messages.update().where(IS_REFUSED, *([messages.c.id == id] if id else []))
    afresh = {"status": "waiting", "detail": None, "tries": 0, "unconfirmed": 0}
    tx.execute(refused.values(**afresh, next_try_at=now, occurred_at=now))


def of_customer(tx: Transaction, customer_id: str, limit: int = 20) -> list[Message]:
    """The newest first."""
    theirs = messages.c.customer_id == customer_id
    return tx.find(Message, theirs, order_by=[messages.c.id.desc()], limit=limit)


def erase(tx: Transaction, customer_id: str) -> None:
    """Forget what the customer was sent, and send nothing that is waiting."""
    tx.execute(messages.delete().where(messages.c.customer_id == customer_id))


def since(tx: Transaction) -> int | None:
    """When mail was turned on, or the database restored. What happened earlier is not told."""
    time: int | None = controls.get(tx, _SINCE)
    return time


def set_since(tx: Transaction, time: int) -> None:
    controls.put(tx, _SINCE, time)


def off_since(tx: Transaction) -> int | None:
    """When a worker started with mail off, unless one has started with it on since."""
    time: int | None = controls.get(tx, _OFF_SINCE)
    return time


def set_off_since(tx: Transaction, time: int | None) -> None:
    controls.put(tx, _OFF_SINCE, time)


def drop_waiting(tx: Transaction, reason: str, *where: Condition) -> None:
    dropped = {"status": "dropped", "next_try_at": None, "detail": reason}
    tx.execute(messages.update().where(IS_WAITING, *where).values(dropped))


def mark_restored(tx: Transaction, now: int) -> None:
    drop_waiting(tx, "it was waiting when the backup was made, and may have been sent since")
    set_since(tx, now)


def _is_wanted(occasion: Occasion, kinds: Collection[MailKind]) -> bool:
    return occasion.kind in kinds and occasion.covered_by not in kinds


def _is_catching_up(tx: Transaction) -> bool:
    """After a restore, the changes that were lost happen again, and payers have heard of them."""
    hold = controls.current_hold(tx)
    return bool(hold and hold.reconcile_after)


def _message(customer_id: str, subscription_id: str | None, why: Occasion, now: int) -> Message:
    return Message(
        id=new_id("msg"),
        kind=why.kind,
        customer_id=customer_id,
        subscription_id=subscription_id,
        occasion=why.key,
        occurred_at=why.occurred_at,
        next_try_at=now,
        created_at=now,
    )
