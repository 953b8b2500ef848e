"""The columns of each export, and its rows, read a few hundred at a time."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from merchant import views
from merchant.accounting import payment_details, refunds, search, signer_fees
from merchant.inputs import MoneyFilters
from merchant.rules import timeline
from merchant.rules.calendar import iso
from merchant.rules.money import from_units
from merchant.rules.records import (
    Batch,
    Customer,
    Family,
    GatewayId,
    Payment,
    Plan,
    Refund,
    Subscription,
)
from merchant.storage import accounts, chains, tables
from merchant.storage.transaction import Condition, Transaction

Money = TypeVar("Money", Payment, Refund)
Other = TypeVar("Other", bound=Subscription | Batch)
Row = dict[str, Any]


class Reader:
    """One export's view of the database."""

    def __init__(self, tx: Transaction, filters: MoneyFilters, now: int, at_a_time: int) -> None:
        self._tx, self._filters, self._now, self._size = tx, filters, now, at_a_time
        self._plans = {plan.id: plan for plan in tx.find(Plan)}
        self._chains = chains.known(tx)

    def subscriptions(self) -> Iterator[Row]:
        tx, filters, columns = self._tx, self._filters, tables.subscriptions.c
        chosen = {columns.id: filters.subscription_id, columns.customer_id: filters.customer_id}
        where = [column == value for column, value in chosen.items() if value]
        if (plan_ids := search.plans_chosen(tx, filters)) is not None:
            where.append(columns.plan_id.in_(plan_ids))
        for chunk in self._by_id(Subscription, where):
            customers = payment_details.customers_of(tx, chunk)
            for account in accounts.load(tx, chunk, self._now):
                timeline.advance(account)
                plan, shown = account.plan, views.subscription(account).model_dump(mode="json")
                period = shown["current_period"] or {}
                # A sum of prices must not count what is given away.
                price = 0 if account.subscription.complimentary else plan.amount
                yield {
                    **shown["authorization"],
                    **self._about(customers[account.subscription.id], plan),
                    **shown,
                    "amount": from_units(price, plan.decimals),
                    "currency": plan.currency,
                    "chain_id": plan.chain_id,
                    "period_start": period.get("start"),
                    "period_end": period.get("end"),
                }

    def payments(self) -> Iterator[Row]:
        tx = self._tx
        for chunk, customers in self._by_time(Payment):
            not_voided = [each for each in chunk if each.voided_at is None]
            periods = payment_details.periods_bought(tx, not_voided)
            fees = signer_fees.of_payments(tx, chunk)
            sent_back = refunds.of_payments(tx, [each.id for each in chunk if each.amount_refunded])
            wallets = payment_details.wallets(tx, chunk)
            for payment in chunk:
                plan, customer = self._plans[payment.plan_id], customers[payment.subscription_id]
                start, end = periods.get(payment.id, (None, None))
                shown = views.payment(payment, plan, customer.id, wallets[payment.id])
                yield {
                    **shown.model_dump(mode="json"),
                    **self._about(customer, plan),
                    **_fee(fees.get(payment.id)),
                    "period_start": start and iso(start),
                    "period_end": end and iso(end),
                    "refunds": [
                        views.refund(each, plan, customer.id).model_dump(
                            mode="json", include={"id", "amount", "tx_hash", "created_at"}
                        )
                        for each in sent_back[payment.id]
                    ],
                }

    def refunds(self) -> Iterator[Row]:
        for chunk, customers in self._by_time(Refund):
            payments = self._tx.find_in(Payment, "id", {each.payment_id for each in chunk})
            wallets = payment_details.wallets(self._tx, payments)
            receipts = {each.id: each.receipt_number for each in payments}
            for refund in chunk:
                plan, customer = self._plans[refund.plan_id], customers[refund.subscription_id]
                yield {
                    **views.refund(refund, plan, customer.id).model_dump(mode="json"),
                    **self._about(customer, plan),
                    "wallet": wallets[refund.payment_id],
                    "receipt_number": receipts[refund.payment_id],
                }

    def fees(self) -> Iterator[Row]:
        """A row for each transaction, whether or not any of its charges succeeded."""
        plans = {str(plan.chain_id): plan for plan in self._plans.values()}
        wanted = self._filters.chain_id
        on_chain = [id for id in plans if wanted is None or int(id) == int(wanted)]
        columns = tables.batches.c
        for chunk in self._by_id(Batch, [columns.fee.is_not(None), columns.chain_id.in_(on_chain)]):
            charged = signer_fees.charges(self._tx, [batch.id for batch in chunk])
            for batch in chunk:
                plan = plans[batch.chain_id]
                yield {
                    **_fee(signer_fees.of_batch(batch)),
                    "id": batch.id,
                    "chain_id": plan.chain_id,
                    "network": self._network(plan.chain_id, plan.chain_family),
                    "tx_hash": views.tx_hash(batch.tx_hashes[-1], plan.chain_family),
                    "charges": batch.size,
                    "payments": charged[batch.id].number if batch.id in charged else 0,
                    "created_at": iso(batch.created_at),
                }

    def _by_time(self, kind: type[Money]) -> Iterator[tuple[list[Money], dict[str, Customer]]]:
        rows = search.walk(self._tx, kind, self._filters, self._size)
        while chunk := list(islice(rows, self._size)):
            yield chunk, payment_details.payers(self._tx, chunk)

    def _by_id(self, kind: type[Other], where: list[Condition]) -> Iterator[list[Other]]:
        table = tables.TABLE_OF[kind]
        where = [*where, *search.within(table.c.created_at, self._filters)]
        id, after = table.c.id, ""
        while chunk := self._tx.find(kind, *where, id > after, order_by=[id], limit=self._size):
            yield chunk
            after = chunk[-1].id

    def _about(self, customer: Customer, plan: Plan) -> Row:
        return {
            "customer_id": customer.id,
            "customer_external_id": customer.external_id,
            "customer_email": customer.email,
            "customer_name": customer.name,
            "plan_name": plan.name,
            "network": self._network(plan.chain_id, plan.chain_family),
        }

    def _network(self, chain_id: GatewayId, family: Family) -> str | None:
        """The gateway's name for it. Until that is learnt, only TRON can be named."""
        chain = self._chains.get(int(chain_id))
        return (chain.name if chain else None) or ("TRON" if family == "tvm" else None)


class Export(NamedTuple):
    rows: Callable[[Reader], Iterator[Row]]
    columns: list[str]  # a new one goes at the end, since spreadsheets refer to them by position


_WHO = "customer_id customer_external_id customer_email customer_name plan_id plan_name"
_SUBSCRIPTIONS = (
    f"id status {_WHO} amount currency chain_id gateway_subscription_id wallet period_start"
    " period_end paid_through next_payment_at auto_renew cancel_at cancelled_at effective_end"
    " end_reason metadata created_at network complimentary"
)
_PAYMENTS = (
    f"id subscription_id payment_intent_id {_WHO} amount amount_units currency"
    " platform_fee_amount chain_id tx_hash source amount_confirmed created_at chain_check"
    " voided_at period_start period_end wallet network amount_refunded refunds"
    " signer_fee signer_fee_currency receipt_number"
)
_REFUNDS = (
    f"id payment_id subscription_id {_WHO} amount amount_units currency chain_id"
    " network wallet tx_hash reason chain_check voided_at created_at receipt_number"
)
_FEES = "id chain_id network tx_hash signer_fee signer_fee_currency charges payments created_at"
EXPORTS = {
    "subscriptions": Export(Reader.subscriptions, _SUBSCRIPTIONS.split()),
    "payments": Export(Reader.payments, _PAYMENTS.split()),
    "refunds": Export(Reader.refunds, _REFUNDS.split()),
    "fees": Export(Reader.fees, _FEES.split()),
}


def _fee(fee: signer_fees.Fee | None) -> Row:
    amount, coin = fee or (None, None)
    return {"signer_fee": amount, "signer_fee_currency": coin}
