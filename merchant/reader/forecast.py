"""The signer's fees for the coming week, from its last status and our own schedule."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from merchant.rules import fees, funds
from merchant.rules.calendar import DAY
from merchant.rules.records import Plan
from merchant.storage import controls, tables, tallies
from merchant.storage.readings import NOT_CANCELLED_FIRST
from merchant.storage.transaction import Transaction

DAYS = funds.HORIZON // DAY
# TRON's prices in sun, for a signer that reports none.
_USUAL_PRICES = {"energy": 100, "bandwidth": 1000}


class ChainForecast(NamedTuple):
    chain_id: int
    status: Mapping[str, Any]  # the signer's
    forecast: fees.Forecast


def forecasts(tx: Transaction, now: int) -> Iterator[ChainForecast]:
    """For each chain on which the signer knows its balance, and has made a charge."""
    known = (controls.get(tx, controls.SIGNER_STATUS) or {}).get("chains", [])
    usable = [each for each in known if each.get("chargeCost") and each.get("balance") is not None]
    charges = _charges_by_day(tx, now) if usable else {}
    for status in usable:
        id, fee = int(status["chainId"]), int(status["chargeCost"]["fee"])
        energy, bandwidth = (_resource(status, name) for name in _USUAL_PRICES)
        days = charges.get(id, [0] * DAYS)
        yield ChainForecast(
            id, status, fees.forecast(days, int(status["balance"]), fee, energy, bandwidth)
        )


def _resource(status: Mapping[str, Any], name: str) -> fees.Resource | None:
    held, per_charge = status.get("resources"), status["chargeCost"].get(name)
    if not held or per_charge is None:
        return None
    price = held.get(f"{name}Price") or _USUAL_PRICES[name]
    return fees.Resource(per_charge, held[name], held[f"{name}Limit"], price)


def _charges_by_day(tx: Transaction, now: int) -> dict[int, list[int]]:
    """By chain. What is overdue counts for today, and a plan of a few days counts each time."""
    ours = tables.subscriptions.c
    spans = tallies.spans(ours.bill_at, [0, *(now + (day + 1) * DAY for day in range(DAYS))])
    plans = {plan.id: plan for plan in tx.find(Plan)}
    charges: dict[int, list[int]] = {}
    for plan_id, first, count in tallies.counts(tx, ours.plan_id, spans, NOT_CANCELLED_FIRST):
        plan = plans[plan_id]
        days = charges.setdefault(int(plan.chain_id), [0] * DAYS)
        for day in range(first, DAYS, plan.interval_count if plan.interval_unit == "day" else DAYS):
            days[day] += count
    return charges
