"""The operator's three answers to a payment that differs from its plan's price."""

from merchant import catalog, inputs
from merchant.rules import money, payments, prices, states
from merchant.rules.alerts import AlertKind
from merchant.rules.errors import InvalidValue
from merchant.rules.records import Payment, Plan
from merchant.storage import accounts, alerts, queries, tables
from merchant.storage.transaction import Transaction


def accept_payment(tx: Transaction, id: str, now: int) -> Payment:
    """It pays for its period, whatever its amount. The plan keeps its price."""
    stored = tx.require(Payment, id)
    plan = tx.require(Plan, stored.plan_id, lock=True)
    if stored.disputed and stored.amount > plan.amount and plan.id in queries.held_plans(tx):
        # The plan's hold ends here, and the gateway would charge everyone else as much.
        _wake_subscriptions(tx, plan, now)
        _require_approvals(tx, plan)
    with accounts.changing_payment(tx, id, now) as (account, payment):
        payments.accept(account, payment)
    return payment


def accept_price(tx: Transaction, plan_id: str, amount: str, now: int) -> Plan:
    """Correct the plan to an amount that the gateway has charged for it."""
    plan = tx.require(Plan, plan_id, lock=True)
    price, disputed = money.to_units(amount, plan.decimals), _disputed(tx, plan)
    if not price:
        raise InvalidValue("amount", "must be above zero")
    if price not in {plan.overpaid_amount, *(each.amount for each in disputed)}:
        raise InvalidValue("amount", "no payment of that amount on this plan waits for a decision")
    _wake_subscriptions(tx, plan, now)
    if price > plan.amount:
        _require_approvals(tx, plan)
    plan.amount = price
    _accept_all(tx, plan, [each for each in disputed if each.amount == price], now)
    return plan


def retire_plan(tx: Transaction, plan_id: str, now: int) -> Plan:
    """Never charge the plan again. Whatever was paid on it buys its period."""
    plan = catalog.update_plan(tx, plan_id, inputs.PlanUpdate(archived=True), now)
    plan.retired = True
    _wake_subscriptions(tx, plan, now)  # each is cancelled when it is next looked at
    _accept_all(tx, plan, _disputed(tx, plan), now)
    return plan


def _disputed(tx: Transaction, plan: Plan) -> list[Payment]:
    return tx.find(Payment, queries.IS_DISPUTED, tables.payments.c.plan_id == plan.id)


def _wake_subscriptions(tx: Transaction, plan: Plan, now: int) -> None:
    columns = tables.subscriptions.c
    accounts.wake(tx, now, columns.plan_id == plan.id, columns.status.in_(states.LIVE))


def _require_approvals(tx: Transaction, plan: Plan) -> None:
    links = tables.authorizations
    tx.execute(links.update().where(links.c.plan_id == plan.id).values(needs_approval=True))


def _accept_all(tx: Transaction, plan: Plan, chosen: list[Payment], now: int) -> None:
    plan.overpaid_amount = None
    tx.flush()  # accounts read their plans afresh
    ids, owners = {each.id for each in chosen}, {each.subscription_id for each in chosen}
    with accounts.changing(tx, owners, now, history=True) as loaded:
        for account in loaded:
            for payment in prices.disputed(account):
                if payment.id in ids:
                    payments.accept(account, payment)
    alerts.solve(tx, AlertKind.PRICE_MISMATCH, plan.id)
