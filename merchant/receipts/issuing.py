"""Giving payments their receipts, numbered from 1 with no gap.

A number is the highest so far plus one, and is stored in the transaction that chose it, so a crash
cannot use one up. Receipts are issued after the payment is booked, not with it: otherwise every
transaction that books money would have to wait for the same lock.
"""

from collections.abc import Sequence

import sqlalchemy as sa

from merchant import wording
from merchant.accounting import payment_details
from merchant.rules.records import Payment, Plan, Product
from merchant.settings import Settings
from merchant.storage import chains, controls
from merchant.storage.records import Receipt, SellerDetails
from merchant.storage.tables import payments, receipts
from merchant.storage.transaction import Transaction

CHUNK = 200
_LACKS_ONE = payments.c.receipt_number.is_(None)
_ADVISORY_LOCK = int.from_bytes(b"receipts")
_FIRST_SELLER = "first_seller"
_FIRST_NETWORKS = "first_networks"
_LAST_LOST = "last_lost_receipt"


def seller_details(settings: Settings) -> SellerDetails | None:
    if not settings.merchant_name:
        return None
    return {
        "name": settings.merchant_name,
        "lines": list(settings.merchant_receipt_details),
        "support_email": settings.merchant_support_email,
        "shop_url": settings.merchant_shop_url,
    }


def first_seller(tx: Transaction) -> SellerDetails | None:
    """The seller as first named. Receipts that were issued before that show this one."""
    seller: SellerDetails | None = controls.get(tx, _FIRST_SELLER)
    return seller


def first_networks(tx: Transaction) -> dict[str, str]:
    """Each chain's name as first learnt. Receipts that were issued before that show this one."""
    return controls.get(tx, _FIRST_NETWORKS) or {}


def continue_after(tx: Transaction, number: int) -> None:
    """After a restore: customers hold receipts up to this number, so give none of them again."""
    controls.put(tx, _LAST_LOST, number)


def has_work(tx: Transaction, seller: SellerDetails | None) -> bool:
    if (seller and not first_seller(tx)) or chains.names(tx).keys() - first_networks(tx).keys():
        return True
    oldest = sa.select(payments.c.id).where(_LACKS_ONE).order_by(payments.c.created_at)
    return tx.execute(oldest.limit(1)).first() is not None


def issue_some(tx: Transaction, seller: SellerDetails | None, now: int) -> int:
    """Issue receipts for the oldest payments that have none. Returns how many."""
    if tx.is_postgres:  # on SQLite a writer is alone already
        tx.execute(sa.select(sa.func.pg_advisory_xact_lock(_ADVISORY_LOCK)))
    if seller and not first_seller(tx):
        controls.put(tx, _FIRST_SELLER, seller)
    if (named := chains.names(tx)).keys() - (first := first_networks(tx)).keys():
        controls.put(tx, _FIRST_NETWORKS, named | first)
    # Waiting for a payment that billing is changing could deadlock. It is numbered next time.
    oldest = [payments.c.created_at, payments.c.id]
    due = tx.find(Payment, _LACKS_ONE, order_by=oldest, limit=CHUNK, lock=True, skip_locked=True)
    last = tx.execute(sa.select(sa.func.max(receipts.c.number))).scalar() or 0
    last = max(last, controls.get(tx, _LAST_LOST) or 0)
    for number, payment in enumerate(due, last + 1):
        payment.receipt_number = number
    tx.add(*_receipts(tx, due, seller, now))
    return len(due)


def _receipts(
    tx: Transaction, paid: Sequence[Payment], seller: SellerDetails | None, now: int
) -> list[Receipt]:
    buyers, wallets = payment_details.payers(tx, paid), payment_details.wallets(tx, paid)
    plans = {plan.id: plan for plan in tx.find_in(Plan, "id", {each.plan_id for each in paid})}
    sold = tx.find_in(Product, "id", {each.product_id for each in plans.values()} - {None})
    products = {product.id: product.name for product in sold}
    periods = payment_details.periods_bought(tx, paid)
    networks = first_networks(tx) | chains.names(tx)

    def receipt(payment: Payment) -> Receipt:
        plan, buyer = plans[payment.plan_id], buyers[payment.subscription_id]
        start, end = periods.get(payment.id) or (None, None)
        unnamed = "TRON" if plan.chain_family == "tvm" else ""
        return Receipt(
            id=payment.id,
            number=payment.receipt_number or 0,
            seller=seller,
            buyer_name=buyer.name,
            buyer_email=buyer.email,
            product_name=products.get(plan.product_id or ""),
            plan_name=plan.name,
            period_start=start,
            period_end=end,
            amount=payment.amount,
            decimals=plan.decimals,
            currency=plan.currency,
            network=networks.get(str(int(plan.chain_id)), unnamed),
            wallet=wallets[payment.id],
            tx_hash=wording.shown_hash(payment.tx_hash, plan),
            paid_at=payment.created_at,
            issued_at=now,
        )

    return [receipt(payment) for payment in paid]
