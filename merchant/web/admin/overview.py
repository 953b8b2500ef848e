"""The first page: whether money is arriving, and what needs a hand."""

import time

from flask import Blueprint, render_template, request

from merchant.context import Context
from merchant.reader import forecast
from merchant.rules import movements
from merchant.rules.calendar import DAY
from merchant.rules.errors import InvalidValue
from merchant.rules.records import Plan, Status
from merchant.storage import controls
from merchant.storage.records import JobRun
from merchant.web.admin import attention, chart, figures, payments, risk, trends

LATEST_PAYMENTS = 6


def add_routes(admin: Blueprint, context: Context) -> None:
    @admin.get("", strict_slashes=False)
    def overview() -> str:
        now, chosen = context.clock.now(), request.args.get("range", "30d")
        if chosen not in chart.RANGES:
            raise InvalidValue("range", f"must be one of {', '.join(chart.RANGES)}")
        span = chart.RANGES[chosen]
        edges = span.edges(now)
        with context.database.read() as tx:
            plans = {plan.id: plan for plan in tx.find(Plan)}
            census = figures.census(tx)
            collected = figures.collected(tx, plans, edges)
            refunded = figures.refunded(tx, plans, edges[0], edges[-1])
            failed = figures.failed(tx, plans, edges)
            due = figures.falling_due(tx, plans, now)
            at_risk = risk.summary(tx, plans, now)
            fees = {each.chain_id: each.forecast for each in forecast.forecasts(tx, now)}
            latest = payments.latest(tx, LATEST_PAYMENTS).lines
            concerns = attention.gather(context, tx)
            runs = {run.id: run for run in tx.find(JobRun)}
            signer = controls.get(tx, controls.SIGNER_STATUS)
            revenue = figures.monthly_revenue(plans, census.renewing)
            currencies = sorted(
                {*revenue, *collected, *refunded, *failed, *due},
                key=lambda each: (-revenue.get(each, figures.Total()).count, each),
            )
            currency = request.args.get("currency", "")
            if currency not in currencies:
                currency = currencies[0] if currencies else ""
            moved = trends.measure(tx, plans, census.renewing, edges, currency)
        names = [span.name(start) for start in edges[:-1]]
        drawn = chart.draw(names, collected[currency], failed[currency])
        return render_template(
            "admin/overview.html",
            now=now,
            real_now=time.time(),
            plans=plans,
            concerns=concerns,
            currencies=currencies,
            currency=currency,
            decimals=figures.DECIMALS,
            revenue={each: revenue.get(each, figures.Total()) for each in currencies},
            collected={each: figures.sum_of(collected[each]) for each in currencies},
            failed={each: figures.sum_of(failed[each]) for each in currencies},
            due={each: figures.sum_of(due[each]) for each in currencies},
            due_by_day=[
                (now + day * DAY, totals)
                for day in range(figures.DUE_DAYS + 1)
                if (totals := {each: due[each][day] for each in currencies if due[each][day].count})
            ],
            statuses={status: census.by_status[status] for status in Status},
            ranges=chart.RANGES,
            chosen=chosen,
            chart=drawn,
            refunded=refunded,
            trends=moved,
            trend_charts={
                name: chart.draw_one(names, getattr(moved, name))
                for name in ("revenue", "churn", "recovered")
            },
            ending_titles=trends.TITLES,
            churn_kinds=movements.CHURN,
            own_kinds=movements.OWN_ENDINGS,
            sum_of=figures.sum_of,
            latest=latest,
            risk=at_risk,
            fees=fees,
            runs=runs,
            signer=signer,
            signer_kind=context.settings.signer_kind,
        )
