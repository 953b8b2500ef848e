"""Money that the merchant has sent back. Paycycle records it, and moves none.

Each function needs the account with its history, and relies on the account's lock to keep the
refunds of one payment from adding up to more than it.
"""

from collections.abc import Iterable, Sequence

from merchant.rules import endings
from merchant.rules.account import Account, Refunded
from merchant.rules.alerts import AlertKind
from merchant.rules.errors import InvalidValue, NotAllowed
from merchant.rules.ids import new_id
from merchant.rules.money import with_currency
from merchant.rules.records import ChainCheck, EndReason, Payment, Plan, Refund


def refundable(payment: Payment) -> int:
    """What may still be sent back. Of a voided payment nothing was received."""
    return min(_received(payment), kept(payment))


def kept(payment: Payment) -> int:
    return max(payment.amount - payment.amount_refunded, 0)


def is_returned(payment: Payment) -> bool:
    return payment.amount_refunded > 0 and not kept(payment)


def worth(payment: Payment, plan: Plan) -> int:
    """The value of the time that it bought. What was sent back cannot also become a credit."""
    return min(kept(payment), plan.amount)


def record(
    account: Account,
    payment: Payment,
    earlier: Iterable[Refund],
    amount: int,
    *,
    tx_hash: str | None = None,
    reason: str | None = None,
    end_access: bool = False,
) -> Refund:
    if amount <= 0:
        raise InvalidValue("amount", "must be above zero")
    if tx_hash == payment.tx_hash:
        raise InvalidValue("tx_hash", "is the hash of the payment itself, not of its refund")
    if payment.voided_at is not None:
        raise NotAllowed("invalid_state", "a payment that was voided cannot be refunded")
    if tx_hash and any(each.tx_hash == tx_hash and not each.voided_at for each in earlier):
        message = "this transaction is already recorded as a refund of this payment"
        raise NotAllowed("refund_already_recorded", message, "tx_hash")
    if amount > (left := refundable(payment)):
        rest = with_currency(left, account.plans[payment.plan_id])
        message = f"only {rest} of this payment is left to refund"
        message = message if left else "this payment has been refunded in full"
        raise NotAllowed("refund_exceeds_payment", message, "amount")
    refund = Refund(
        id=new_id("re"),
        payment_id=payment.id,
        subscription_id=payment.subscription_id,
        plan_id=payment.plan_id,
        amount=amount,
        tx_hash=tx_hash,
        reason=reason,
        chain_check_at=account.now if tx_hash else None,
        created_at=account.now,
    )
    _add(account, payment, amount)
    account.emit("payment.refunded", Refunded(payment, refund))
    if end_access:
        endings.cancel(account, EndReason.REFUNDED, immediately=True)
    return refund


def can_void(refund: Refund) -> bool:
    return refund.voided_at is None and refund.chain_check is not ChainCheck.CONFIRMED


def void(account: Account, payment: Payment, refund: Refund) -> None:
    """Strike out a refund that was recorded by mistake. Access that it ended stays ended."""
    if refund.voided_at is not None:
        return
    if not can_void(refund):
        raise NotAllowed("invalid_state", "the chain shows this refund, so it cannot be voided")
    refund.voided_at, refund.chain_check_at = account.now, None
    _add(account, payment, -refund.amount)
    account.emit("payment.refund_voided", Refunded(payment, refund))
    account.solve(AlertKind.REFUND_MISMATCH, subject=refund.id)
    if payment.amount_refunded <= _received(payment):
        account.solve(AlertKind.REFUND_MISMATCH, subject=payment.id)


def check_covered(account: Account, payment: Payment) -> None:
    """After a refund, the payment may be corrected to less than was booked, or be voided."""
    if payment.amount_refunded <= _received(payment):
        return
    plan = account.plans[payment.plan_id]
    since = f"the gateway now reports that only {with_currency(payment.amount, plan)} was paid"
    since = "the payment has been voided" if payment.voided_at else since
    sent = with_currency(payment.amount_refunded, plan)
    message = f"{sent} of payment {payment.id} was refunded, and {since}"
    account.alert(AlertKind.REFUND_MISMATCH, message, subject=payment.id)


def borne_out(claims: Sequence[Refund], received: Sequence[int]) -> set[str]:
    """Which of the refunds that name one transaction match what it brought their wallet.

    One transfer may refund several payments, and several transfers one. No amount counts twice, and
    the older claim has the first right to it.
    """
    for count in range(len(claims), 0, -1):
        if sum(each.amount for each in claims[:count]) == sum(received):
            return {each.id for each in claims[:count]}
    unused, matched = list(received), set()
    for claim in claims:
        if claim.amount in unused:
            unused.remove(claim.amount)
            matched.add(claim.id)
    return matched


def _received(payment: Payment) -> int:
    return 0 if payment.voided_at else payment.amount


def _add(account: Account, payment: Payment, amount: int) -> None:
    payment.amount_refunded += amount
    for grant in account.grants:
        if grant.payment_id == payment.id:
            grant.value = worth(payment, account.plans[payment.plan_id])
