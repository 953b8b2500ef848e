"""The revenue that readings put in doubt, and whose wallets are short."""

import heapq
from collections import Counter, defaultdict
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
PAGE_SIZE = 50


@dataclass(frozen=True)
class Risk:
    is_watched: bool  # some source of readings is trusted
    totals: dict[str, figures.Total]  # by currency
    short: list[tuple[Customer, Account, funds.Outlook]]  # one page, the soonest due first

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


def assess(
    tx: Transaction, plans: figures.Plans, now: int, limit: int = ON_OVERVIEW, offset: int = 0
) -> Risk:
    chosen, ours = readings.at_risk(now), tables.subscriptions.c
    totals: dict[str, figures.Total] = defaultdict(figures.Total)
    # Finding them is the costly part, so it is done once for both the totals and the page.
    due_at = sa.func.coalesce(ours.due_at, 0)
    found = tx.execute(chosen.with_only_columns(due_at, ours.id, ours.plan_id)).all()
    for plan_id, count in Counter(row[2] for row in found).items():
        totals[figures.currency_of(plans[plan_id])].add(plans[plan_id], count)
    page = heapq.nsmallest(offset + limit, map(tuple, found))[offset:]
    rows = tx.find_in(Subscription, "id", [id for _, id, _ in page])
    rows.sort(key=lambda row: row.due_at or 0)
    customers = {c.id: c for c in tx.find_in(Customer, "id", {row.customer_id for row in rows})}
    short = [
        (customers[account.subscription.customer_id], account, outlook)
        for account in accounts.load(tx, rows, now)
        if (outlook := funds.outlook(account))
    ]
    return Risk(bool(readings.trusted_sources(tx)), dict(sorted(totals.items())), short)
