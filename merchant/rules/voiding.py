"""Striking out a payment that the chain contradicts. Only the operator does so."""

from merchant.rules import endings, grants, payments, prices, refunds
from merchant.rules.account import Account
from merchant.rules.alerts import AlertKind
from merchant.rules.errors import NotAllowed
from merchant.rules.records import ChainCheck, Payment, Status


def void(account: Account, payment: Payment) -> None:
    """Take back the time that it bought, if that is the latest. The account needs its history.

    The period is not charged again by itself, because the gateway may have been wrong only about
    the amount or the hash: its intent waits for a pay call.
    """
    if payment.voided_at is not None:
        return
    if payment.chain_check is not ChainCheck.CONTRADICTED:
        raise NotAllowed("invalid_state", "only a payment that the chain contradicts can be voided")
    payment.voided_at = account.now
    account.emit("payment.voided", payment)
    account.solve(AlertKind.PAYMENT_CONTRADICTED, subject=payment.id)
    refunds.check_covered(account, payment)
    if payment.disputed:
        prices.settle(account, payment)
        if not prices.disputed(account):
            account.solve(AlertKind.UNDERPAID)
    _free_its_cycle(account, payment)
    _take_back_its_time(account, payment)
    intent = account.intent
    if intent and intent.tx_hash == payment.tx_hash:
        intent.amount_received = 0


def _free_its_cycle(account: Account, payment: Payment) -> None:
    """Forget the payment's next pay time, so that a real charge for that cycle can be booked."""
    link = next(each for each in account.authorizations if each.id == payment.authorization_id)
    was_latest, payment.next_pay_time = link.charged_until == payment.next_pay_time, None
    if was_latest:
        own = (each for each in account.payments if each.authorization_id == link.id)
        times = [each.next_pay_time for each in own if each.next_pay_time]
        link.charged_until = max(times, default=None)


def _take_back_its_time(account: Account, payment: Payment) -> None:
    subscription, grant = account.subscription, grants.last(account)
    if not grant or grant.payment_id != payment.id or payments.take_back(account, payment):
        return
    if grant.until is None or grant.until > account.now:  # its schedule has since been left
        grants.withdraw(account, grant)
        if subscription.status is Status.CANCELLED and not endings.is_over(account):
            subscription.effective_end = endings.paid_end(account)
