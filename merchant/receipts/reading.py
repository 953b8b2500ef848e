"""A receipt as it was issued, and what has happened to its payment since."""

from collections.abc import Iterator
from dataclasses import dataclass

from merchant import wording
from merchant.accounting import payment_details, refunds
from merchant.receipts import issuing
from merchant.rules.records import Payment, Plan
from merchant.storage.records import Receipt, SellerDetails
from merchant.storage.transaction import Transaction


@dataclass(frozen=True)
class Issued:
    """What the receipt's page and its mail both show."""

    receipt: Receipt
    seller: SellerDetails | None
    network: str  # empty until it has a name
    payment: Payment  # as it is now
    plan: Plan
    changes: list[str]  # one sentence for each

    @property
    def amount(self) -> str:
        receipt = self.receipt
        return f"{wording.amount(receipt.amount, receipt.decimals)} {receipt.currency}"

    @property
    def filled_in(self) -> list[str]:
        """What was unknown when it was issued, and has been added since."""
        receipt = self.receipt
        parts = ("seller", self.seller, receipt.seller), ("network", self.network, receipt.network)
        return [name for name, shown, issued in parts if shown and not issued]

    @property
    def item(self) -> str:
        return wording.item(self.receipt.product_name, self.receipt.plan_name)

    @property
    def period(self) -> str | None:
        start = self.receipt.period_start
        return None if start is None else _period(start, self.receipt.period_end)


def read(tx: Transaction, payment_id: str) -> Issued | None:
    """None until the receipt is issued."""
    if (receipt := tx.get(Receipt, payment_id)) is None:
        return None
    payment = tx.require(Payment, payment_id)
    plan = tx.require(Plan, payment.plan_id)
    seller = receipt.seller or issuing.first_seller(tx)
    changes = [*_corrections(tx, receipt, payment, plan), *_refunds(tx, payment, plan)]
    network = receipt.network or issuing.first_networks(tx).get(str(int(plan.chain_id)), "")
    return Issued(receipt, seller, network, payment, plan, changes)


def _corrections(tx: Transaction, receipt: Receipt, payment: Payment, plan: Plan) -> Iterator[str]:
    if payment.voided_at is not None:
        day = wording.plain_date(payment.voided_at)
        yield f"This payment was voided on {day}, because the network does not show it."
        return
    if payment.amount != receipt.amount:
        yield f"The amount was corrected: {wording.money(payment.amount, plan)} was paid."
    if (tx_hash := wording.shown_hash(payment.tx_hash, plan)) != receipt.tx_hash:
        yield f"The transaction was confirmed as {tx_hash}."
    period = payment_details.periods_bought(tx, [payment]).get(payment.id)
    if period and period != (receipt.period_start, receipt.period_end):
        yield f"The payment was accepted for this period: {_period(*period)}."
    elif not period and receipt.period_start is not None:
        yield "The payment does not cover the period shown."


def _refunds(tx: Transaction, payment: Payment, plan: Plan) -> Iterator[str]:
    for refund in refunds.of_payments(tx, [payment.id]).get(payment.id, []):
        amount, day = wording.money(refund.amount, plan), wording.plain_date(refund.created_at)
        sent = refund.tx_hash and f" Transaction: {wording.shown_hash(refund.tx_hash, plan)}"
        yield f"{amount} was refunded on {day}.{sent or ''}"


def _period(start: int, end: int | None) -> str:
    if end is None:
        return f"from {wording.plain_date(start)}, with no end"
    return f"{wording.plain_date(start)} to {wording.plain_date(end)}"
