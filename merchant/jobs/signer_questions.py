"""What the merchant asks our signer about a batch in flight, and how far it believes the answer."""

from dataclasses import replace

import sqlalchemy as sa

from merchant.rules import outcomes, states
from merchant.rules.outcomes import BatchReport
from merchant.rules.records import Batch, BatchStatus
from merchant.signer_client import Mark, PaycycleSigner, VendorSigner
from merchant.storage import controls, queries
from merchant.storage.tables import attempts, batches, subscriptions
from merchant.storage.transaction import Transaction


def stopped(tx: Transaction) -> set[str]:
    """The batches at our signer that hold a charge which a stop or a hold has since forbidden."""
    query = sa.select(batches.c.id).where(
        batches.c.check_at.is_not(None), batches.c.status == BatchStatus.TRACKING
    )
    if not controls.current_hold(tx):
        forbidden = (
            sa.select(attempts.c.id)
            .join(subscriptions, subscriptions.c.id == attempts.c.subscription_id)
            .where(attempts.c.batch_id == batches.c.id, attempts.c.closed_at.is_(None))
            .where(
                subscriptions.c.status.not_in(states.BILLABLE)
                | subscriptions.c.plan_id.in_(queries.held_plans(tx))
            )
        )
        query = query.where(forbidden.exists())
    return set(tx.execute(query).scalars())


def ask(
    signer: PaycycleSigner | VendorSigner, batch: Batch, *, stop: bool, late: bool
) -> BatchReport | None:
    """None while the signer has no answer yet. With `stop`, the batch is withdrawn if need be."""
    if batch.signer_kind != "paycycle" or not isinstance(signer, PaycycleSigner):
        return _unknown(batch, "the signer's answer was never stored")
    if batch.status is BatchStatus.SENDING:
        return void(signer, batch)
    report = signer.look_up(batch.id)
    if report is None or report.state in ("voided", "skipped"):
        return _unknown(batch, "the signer has no record of it")
    if report.state == "dropped" and not set(batch.tx_hashes) <= set(report.hashes):
        return _unknown(batch, "the signer has forgotten a transaction that it sent for it")
    if stop and outcomes.should_withdraw(replace(report, overdue=report.overdue or late)):
        signer.withdraw(batch.id)
    # A journal that was restored may lack hashes, and any of them can still be the one that lands.
    forgotten = [each for each in batch.tx_hashes if each not in report.hashes]
    return replace(report, hashes=[*forgotten, *report.hashes])


def void(signer: PaycycleSigner, batch: Batch) -> BatchReport | None:
    mark = Mark(batch.journal_id, batch.journal_sequence or 0) if batch.journal_id else None
    return signer.void(batch.id, batch.chain_id, mark)


def _unknown(batch: Batch, why: str) -> BatchReport:
    return BatchReport("unknown", batch.tx_hashes, error=why)
