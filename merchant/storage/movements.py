"""Keeping the movements from which the overview draws its trends."""

from collections.abc import Mapping, Sequence

from merchant.rules import movements as rules
from merchant.rules.account import Account
from merchant.storage.tables import movements
from merchant.storage.transaction import Transaction


def record(
    tx: Transaction,
    accounts: Sequence[Account],
    before: Mapping[str, rules.Position],
) -> None:
    """Rows are only added or deleted, so two transactions never wait for a shared counter."""
    made: list[rules.Movement] = []
    undone: list[str] = []
    for account in accounts:
        earlier = before.get(account.subscription.id, rules.Position())
        made += rules.made(earlier, account)
        undone += rules.undone(earlier, account)
    if undone:
        tx.execute(movements.delete().where(movements.c.id.in_(undone)))
    # A repeated ID is skipped: a row for the charts must never make a payment or a cancel fail.
    tx.insert_absent(movements, [each._asdict() for each in made])
