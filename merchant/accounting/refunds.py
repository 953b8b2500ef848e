"""Recording refunds, striking them out, and reading them back."""

from collections import defaultdict
from collections.abc import Collection

from merchant import inputs
from merchant.rules import money, refunds
from merchant.rules.records import ChainCheck, Refund
from merchant.storage import accounts, tables
from merchant.storage.transaction import Transaction


def record(tx: Transaction, payment_id: str, new: inputs.NewRefund, now: int) -> Refund:
    with accounts.changing_payment(tx, payment_id, now) as (account, payment):
        refund = refunds.record(
            account,
            payment,
            tx.find_in(Refund, "payment_id", [payment_id]),
            money.to_units(new.amount, account.plans[payment.plan_id].decimals),
            tx_hash=new.tx_hash,
            reason=new.reason or None,
            end_access=new.end_access,
        )
        tx.add(refund)
        _check_again(tx, refund, now)
    return refund


def void(tx: Transaction, id: str, now: int) -> Refund:
    with accounts.changing_payment(tx, tx.require(Refund, id).payment_id, now) as (account, paid):
        refund = tx.require(Refund, id, lock=True)
        refunds.void(account, paid, refund)
        _check_again(tx, refund, now)
    return refund


def of_payments(tx: Transaction, payment_ids: Collection[str]) -> dict[str, list[Refund]]:
    """Each payment's refunds, oldest first, without those that were voided."""
    found = defaultdict(list)
    for refund in tx.find_in(Refund, "payment_id", payment_ids, null="voided_at"):
        found[refund.payment_id].append(refund)
    return found


def _check_again(tx: Transaction, changed: Refund, now: int) -> None:
    """Refunds that share a transaction are judged together, so one more or less can settle it."""
    if changed.tx_hash:
        columns = tables.refunds.c
        same = columns.tx_hash == changed.tx_hash, columns.id != changed.id
        doubted = columns.chain_check == ChainCheck.CONTRADICTED, columns.voided_at.is_(None)
        for other in tx.find(Refund, *same, *doubted, lock=True, skip_locked=True):
            other.chain_check_at = now
