"""Storing what the chain showed: each payment's `chain_check`, the alerts, and the next look."""

from collections.abc import Sequence

from merchant.reader.evidence import Finding, Result
from merchant.rules import voiding
from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.calendar import DAY
from merchant.rules.records import Batch, ChainCheck, Payment, Subscription
from merchant.storage import accounts, alerts
from merchant.storage.transaction import Transaction

# What cannot be checked is tried less and less often, and then left to `audit`.
GIVE_UP_AFTER = 7 * DAY
CHECKS = {Result.AGREES: ChainCheck.CONFIRMED, Result.CONTRADICTED: ChainCheck.CONTRADICTED}


def of_payments(tx: Transaction, examined: Sequence[tuple[Payment, Finding]], now: int) -> None:
    """A payment that has changed since it was examined is left for the next look."""
    # Whoever changes a payment holds the lock of its subscription.
    tx.find_in(Subscription, "id", {was.subscription_id for was, _ in examined}, lock=True)
    ids = [was.id for was, _ in examined]
    current = {each.id: each for each in tx.find_in(Payment, "id", ids, lock=True)}
    for was, finding in examined:
        payment = current[was.id]
        if payment.voided_at:
            payment.chain_check_at = None
        if payment.voided_at or (payment.amount, payment.tx_hash) != (was.amount, was.tx_hash):
            continue
        is_watched = payment.chain_check_at is not None and not finding.is_settled
        payment.chain_check_at = next_look(payment.created_at, now) if is_watched else None
        if not (check := CHECKS.get(finding.result)) or check is payment.chain_check:
            continue
        payment.chain_check = check
        if check is ChainCheck.CONTRADICTED:
            alert(tx, AlertKind.PAYMENT_CONTRADICTED, payment.id, finding, now)
        else:
            alerts.solve(tx, AlertKind.PAYMENT_CONTRADICTED, payment.id)
            alerts.solve(tx, AlertKind.UNREPORTED_TRANSFER, _transfer(finding))


def of_batch(tx: Transaction, batch_id: str, findings: Sequence[Finding], now: int) -> None:
    """Only a batch that still awaits its check alerts, so an alert that was dismissed stays so."""
    batch = tx.require(Batch, batch_id, lock=True)
    if batch.chain_check_at is None:
        return
    for finding in findings:
        if finding.result is Result.UNREPORTED:
            alert(tx, AlertKind.UNREPORTED_TRANSFER, _transfer(finding), finding, now)
    settled = all(each.is_settled for each in findings)
    batch.chain_check_at = None if settled else next_look(batch.created_at, now)


def void_payment(tx: Transaction, id: str, now: int) -> Payment:
    with accounts.changing_payment(tx, id, now) as (account, payment):
        voiding.void(account, payment)
    return payment


def next_look(created_at: int, now: int) -> int | None:
    age = now - created_at
    return None if age > GIVE_UP_AFTER else now + max(age // 4, 1)


def _transfer(finding: Finding) -> str:
    return f"{finding.tx_hash}/{finding.subscription_id}"


def alert(tx: Transaction, kind: AlertKind, subject: str, finding: Finding, now: int) -> None:
    message = f"{finding.detail} (transaction {finding.tx_hash} on chain {finding.chain_id})"
    about = finding.subscription_id
    alerts.raise_alert(
        tx, Alert(kind=kind, subject=subject, message=message, subscription_id=about, raised_at=now)
    )
