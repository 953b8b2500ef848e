"""Payments that differ from the plan's price. Each holds billing until someone has decided."""

from merchant.rules import money
from merchant.rules.account import Account
from merchant.rules.alerts import AlertKind
from merchant.rules.records import Payment


def check(account: Account, payment: Payment) -> None:
    """Compare an amount that the gateway reported with the price."""
    plan, subscription = account.plans[payment.plan_id], account.subscription
    if payment.amount == plan.amount:
        if plan.overpaid_amount and payment.source == "callback":
            account.solve(AlertKind.PRICE_MISMATCH, subject=plan.id)
        return
    paid, price = (money.from_units(n, plan.decimals) for n in (payment.amount, plan.amount))
    received = f"received {paid} {plan.currency} where the plan is {price}"
    if plan.amount < payment.amount <= (plan.overpaid_amount or 0):
        message = f"{received}; billing goes on, because {plan.name} was already being overpaid"
        account.alert(AlertKind.PRICE_MISMATCH, message, subject=plan.id)
        return
    payment.disputed = True
    if plan.id == subscription.plan_id:
        subscription.disputed_amount = payment.amount
    if payment.amount < plan.amount:
        account.alert(AlertKind.UNDERPAID, received)
    account.alert(AlertKind.PRICE_MISMATCH, f"{received}, so billing is held")


def settle(account: Account, payment: Payment) -> None:
    """The payment has been decided on, and holds nothing up any longer."""
    payment.disputed = False
    subscription, rest = account.subscription, disputed(account)
    on_plan = [each.amount for each in rest if each.plan_id == subscription.plan_id]
    subscription.disputed_amount = on_plan[-1] if on_plan else None
    if not rest:
        account.solve(AlertKind.PRICE_MISMATCH)


def leave_short_payments(account: Account) -> None:
    """Stop short payments from holding billing. They were settled elsewhere, and buy nothing."""
    for payment in disputed(account):
        if payment.amount < account.plans[payment.plan_id].amount:
            settle(account, payment)


def disputed(account: Account) -> list[Payment]:
    return [payment for payment in account.payments if payment.disputed]
