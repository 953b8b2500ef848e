"""The revenue that readings put in doubt, and whose wallets are short."""

from collections import defaultdict
from dataclasses import dataclass

import sqlalchemy as sa
from flask import Blueprint, render_template, request

from merchant.context import Context
from merchant.rules import funds
from merchant.rules.account import Account
from merchant.rules.records import Customer, Plan, Subscription
from merchant.storage import accounts, readings, tables
from merchant.storage.transaction import Transaction
from merchant.web.admin import figures

ON_OVERVIEW = 5
MOST_ON_OVERVIEW = 10_000
PAGE_SIZE = 50


@dataclass(frozen=True)
class Risk:
    is_watched: bool  # some source of readings is trusted
    totals: dict[str, figures.Total]  # by currency
    short: list[tuple[Customer, Account, funds.Outlook]]  # one page, the soonest due first
    is_partial: bool  # counting stopped early

    @property
    def count(self) -> int:
        return sum(total.count for total in self.totals.values())


def add_routes(admin: Blueprint, context: Context) -> None:
    @admin.get("/at-risk")
    def at_risk() -> str:
        page = min(max(request.args.get("page", 1, type=int), 1), 100_000)
        with context.database.read() as tx:
            plans = {plan.id: plan for plan in tx.find(Plan)}
            found = assess(tx, plans, context.clock.now(), PAGE_SIZE, (page - 1) * PAGE_SIZE)
        has_more = found.count > page * PAGE_SIZE
        return render_template(
            "admin/at_risk.html",
            risk=found,
            decimals=figures.DECIMALS,
            page=page,
            has_more=has_more,
        )


def summary(tx: Transaction, plans: figures.Plans, now: int) -> Risk:
    """For the overview, which has much else to count."""
    return assess(tx, plans, now, ON_OVERVIEW, most=MOST_ON_OVERVIEW)


def assess(
    tx: Transaction,
    plans: figures.Plans,
    now: int,
    limit: int,
    offset: int = 0,
    most: int | None = None,
) -> Risk:
    ours, ids = tables.subscriptions.c, []
    # Finding them is the costly part, so one statement gives both the totals and the page.
    found = readings.at_risk(now).add_columns(ours.plan_id, ours.due_at).limit(most).cte()
    by_plan = sa.select(found.c.plan_id, sa.func.count()).group_by(found.c.plan_id)
    page = sa.select(found.c.id).order_by(found.c.due_at, found.c.id).limit(limit).offset(offset)
    totals: dict[str, figures.Total] = defaultdict(figures.Total)
    for id, count in tx.execute(by_plan.union_all(sa.select(page.subquery(), sa.null()))):
        if count is None:
            ids.append(id)
        else:
            totals[figures.currency_of(plans[id])].add(plans[id], count)
    rows = tx.find_in(Subscription, "id", ids)
    rows.sort(key=lambda row: row.due_at or 0)
    customers = {c.id: c for c in tx.find_in(Customer, "id", {row.customer_id for row in rows})}
    short = [
        (customers[account.subscription.customer_id], account, outlook)
        for account in accounts.load(tx, rows, now)
        if (outlook := funds.outlook(account))
    ]
    is_partial = sum(total.count for total in totals.values()) == most
    return Risk(bool(readings.trusted_sources(tx)), dict(sorted(totals.items())), short, is_partial)
