"""Subscriptions and payments as flat rows, from one snapshot and in constant memory."""

import csv
import json
import re
from collections.abc import Iterator
from typing import Any, TextIO, TypeVar

from merchant import views
from merchant.context import Context
from merchant.rules import timeline
from merchant.rules.money import from_units
from merchant.rules.records import Customer, Payment, Plan, Subscription
from merchant.storage import accounts
from merchant.storage.patience import BULK_SECONDS, waiting_at_most
from merchant.storage.tables import TABLE_OF
from merchant.storage.transaction import Condition, Transaction

R = TypeVar("R", Subscription, Payment)
Row = dict[str, Any]

ROWS_AT_A_TIME = 500
_WHO = "customer_id customer_external_id customer_email customer_name plan_id plan_name"
COLUMNS = {
    "subscriptions": (
        f"id status {_WHO} amount currency chain_id gateway_subscription_id wallet period_start"
        " period_end paid_through next_payment_at auto_renew cancel_at cancelled_at effective_end"
        " end_reason metadata created_at"
    ).split(),
    "payments": (
        f"id subscription_id payment_intent_id {_WHO} amount amount_units currency"
        " platform_fee_amount chain_id tx_hash source amount_confirmed created_at chain_check"
        " voided_at"
    ).split(),
}
_USERS_TEXT = {"customer_external_id", "customer_email", "customer_name", "plan_id", "plan_name"}
# A formula, our own escape, or a number too long for a spreadsheet to keep every digit.
_UNSAFE = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20']|[\t\r\n]|\d{16,}$")
# What a spreadsheet would turn into a number, a date or a truth value: 007, 1e5, 3/4, Mar-1.
_CONVERTED = re.compile(
    r"\s*([$€£(.,]?\d[\d\s.,:/%()eE+-]*|true|false|\d+[ /-][a-z]{3,9}|"
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ /-]?\d+)\s*",
    re.IGNORECASE,
)


@waiting_at_most(BULK_SECONDS)
def write(
    context: Context, what: str, format: str, out: TextIO, since: int | None, until: int | None
) -> int:
    """Write the rows created from `since` and before `until`, and return how many."""
    columns, count = COLUMNS[what], 0
    # Every cell is quoted, so that a locale which splits at semicolons finds no new cell.
    table = csv.writer(out, quoting=csv.QUOTE_ALL)
    if format == "csv":
        table.writerow(columns)
    with context.database.read() as tx:
        created = TABLE_OF[Payment if what == "payments" else Subscription].c.created_at
        span = [created >= (since or 0), *([created < until] if until else [])]
        read = _payments if what == "payments" else _subscriptions
        for row in read(tx, span, context.clock.now()):
            if format == "csv":
                table.writerow(_cell(name, row[name]) for name in columns)
            else:
                out.write(json.dumps({name: row[name] for name in columns}) + "\n")
            count += 1
    return count


def _cell(column: str, value: object) -> str:
    if value is None:
        return ""
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    converted = column in _USERS_TEXT and _CONVERTED.fullmatch(text)
    return f"'{text}" if converted or _UNSAFE.match(text) else text


def _subscriptions(tx: Transaction, span: list[Condition], now: int) -> Iterator[Row]:
    for chunk in _chunks(tx, Subscription, span):
        customers = _customers(tx, chunk)
        for account in accounts.load(tx, chunk, now):
            timeline.advance(account)
            shown = views.subscription(account).model_dump(mode="json")
            period = shown["current_period"] or {}
            yield {
                **shown["authorization"],
                **_who(customers[account.subscription.id], account.plan),
                **shown,
                "amount": from_units(account.plan.amount, account.plan.decimals),
                "currency": account.plan.currency,
                "chain_id": account.plan.chain_id,
                "period_start": period.get("start"),
                "period_end": period.get("end"),
            }


def _payments(tx: Transaction, span: list[Condition], now: int) -> Iterator[Row]:
    plans = {plan.id: plan for plan in tx.find(Plan)}
    for chunk in _chunks(tx, Payment, span):
        ids = {payment.subscription_id for payment in chunk}
        customers = _customers(tx, tx.find_in(Subscription, "id", ids))
        for payment in chunk:
            plan = plans[payment.plan_id]
            customer = customers[payment.subscription_id]
            shown = views.payment(payment, plan, customer.id).model_dump(mode="json")
            yield shown | _who(customer, plan)


def _chunks(tx: Transaction, kind: type[R], span: list[Condition]) -> Iterator[list[R]]:
    id, after = TABLE_OF[kind].c.id, ""
    while chunk := tx.find(kind, *span, id > after, order_by=[id], limit=ROWS_AT_A_TIME):
        yield chunk
        after = chunk[-1].id


def _customers(tx: Transaction, subscriptions: list[Subscription]) -> dict[str, Customer]:
    """By the ID of their subscription."""
    found = tx.find_in(Customer, "id", {each.customer_id for each in subscriptions})
    by_id = {customer.id: customer for customer in found}
    return {each.id: by_id[each.customer_id] for each in subscriptions}


def _who(customer: Customer, plan: Plan) -> Row:
    return {
        "customer_id": customer.id,
        "customer_external_id": customer.external_id,
        "customer_email": customer.email,
        "customer_name": customer.name,
        "plan_name": plan.name,
    }
