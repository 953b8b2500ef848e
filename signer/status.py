"""What the signer knows of itself, for `status` and for Prometheus. It asks no node."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from signer.alerts import Kind
from signer.batches import Result, State
from signer.lane import Lane

MAX_LISTED = 50
_BLOCKING = (Kind.WRONG_NETWORK, Kind.NO_CONTRACT, Kind.NODE_DOWN, Kind.INTERNAL_ERROR)


def report(lane: Lane) -> dict[str, Any]:
    alerts, fees = lane.alerts.active(), lane.journal.fees(lane.chain_id)
    open_batches = lane.journal.open_summary(lane.chain_id)
    return {
        "chainId": lane.chain_id,
        "family": lane.config.family,
        "address": lane.chain.address,
        "contract": lane.config.contract,
        "batchSize": lane.batch_size(),
        "balance": None if lane.balance is None else str(lane.balance),
        "nativeDecimals": lane.config.decimals,
        "lowBalance": Kind.LOW_BALANCE in alerts,
        "openBatches": len(open_batches),
        "open": [
            {"requestId": name, "nonce": nonce, "age": int(time.time() - since), "error": error}
            for name, nonce, since, error in open_batches[:MAX_LISTED]
        ],
        "lastCharge": _last_charge(lane),
        "feesToday": str(fees.today),
        "feesTotal": str(fees.total),
        "error": next((alerts[kind] for kind in _BLOCKING if kind in alerts), None),
        "alerts": [{"kind": kind, "message": message} for kind, message in alerts.items()],
    }


def _last_charge(lane: Lane) -> dict[str, Any] | None:
    """Tells a merchant restored from a backup how far the gateway has to have caught up."""
    batch = lane.journal.last_charging(lane.chain_id)
    if batch is None:
        return None
    charged = [item.sent_as[0] for item in batch.items if item.result is Result.CHARGED]
    return {"txHash": batch.tx_hash, "subscriptionIds": charged}


_GAUGES = {
    "balance": "Native coins held for fees",
    "fees_today": "Native coins paid in fees since midnight UTC",
    "open_batches": "Batches that are signed and not final",
    "oldest_open_batch_seconds": "Age of the oldest open batch",
    "batch_size": "The most items that a request may hold",
}


class Metrics(Collector):
    def __init__(self, lanes: Sequence[Lane]) -> None:
        self._lanes = lanes

    def collect(self) -> Iterator[Metric]:
        gauges = {
            name: GaugeMetricFamily(f"signer_{name}", text, labels=["chain"])
            for name, text in _GAUGES.items()
        }
        fees = CounterMetricFamily("signer_fees", "Native coins paid in fees", labels=["chain"])
        batches = CounterMetricFamily("signer_batches", "Final batches", labels=["chain", "state"])
        alerts = GaugeMetricFamily("signer_alert", "1 while active", labels=["chain", "kind"])
        for lane in self._lanes:
            now, chain, coin = report(lane), str(lane.chain_id), 10**lane.config.decimals
            values = {
                "balance": None if now["balance"] is None else int(now["balance"]) / coin,
                "fees_today": int(now["feesToday"]) / coin,
                "open_batches": now["openBatches"],
                "oldest_open_batch_seconds": now["open"][0]["age"] if now["open"] else 0,
                "batch_size": now["batchSize"],
            }
            for name, value in values.items():
                if value is not None:
                    gauges[name].add_metric([chain], value)
            fees.add_metric([chain], int(now["feesTotal"]) / coin)
            counts = lane.journal.counts(lane.chain_id)
            for state in (State.CONFIRMED, State.REVERTED, State.DROPPED, State.SKIPPED):
                batches.add_metric([chain, state], counts.get(state, 0))
            active = {alert["kind"] for alert in now["alerts"]}
            for kind in Kind:
                alerts.add_metric([chain, kind], int(kind in active))
        yield from (*gauges.values(), fees, batches, alerts)
