"""Alerting when the signer's balance will not pay the fees of the coming week's charges."""

from collections.abc import Mapping
from typing import Any

from merchant.context import Context
from merchant.jobs.turn import Turn
from merchant.reader import forecast
from merchant.rules import money
from merchant.rules.alerts import Alert, AlertKind
from merchant.signer_client import PaycycleSigner
from merchant.storage import tables
from paycycle.wording import counted


def forecast_fees(context: Context, turn: Turn) -> None:
    kind = AlertKind.FEES_RUNNING_OUT
    with context.database.read() as tx:
        earlier = tx.find(Alert, tables.alerts.c.kind == kind)
        own_signer = isinstance(context.signer, PaycycleSigner)
        coming = list(forecast.forecasts(tx, context.clock.now())) if own_signer else []
    problems = {alert.subject: None for alert in earlier} | {
        f"chain {each.chain_id}": _shortage(each) for each in coming
    }
    for subject, problem in problems.items():
        context.report(kind, subject, problem)


def _shortage(coming: forecast.ChainForecast) -> str | None:
    _, status, expected = coming
    if expected.runs_out_in is None:
        return None
    days = expected.runs_out_in
    energy = expected.energy_lacking
    lacking = f", as {energy:,} energy is more than is staked" if energy else ""
    return (
        f"on {status.get('network') or coming.chain_id} the next {forecast.DAYS} days have"
        f" {counted(expected.charges, 'charge')}, costing about {_coins(expected.fees, status)}"
        f"{lacking}. The signer has"
        f" {_coins(int(status['balance']), status)}, and would run out"
        f" {'in ' + counted(days, 'day') if days else 'within a day'}"
    )


def _coins(units: int, status: Mapping[str, Any]) -> str:
    step = 10 ** max(len(str(units)) - 4, 0)  # four digits say enough
    shown = money.from_units(units // step * step, status["nativeDecimals"])
    return f"{shown} {status.get('coin') or 'coins'}"
