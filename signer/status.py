"""What the signer knows of itself, for `status` and for Prometheus. It asks no node."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from signer import health
from signer.alerts import ADVISORY, Kind
from signer.batches import Result, State
from signer.lane import Lane

MAX_LISTED = 50
COST_SAMPLE = 20
_BLOCKING = (
    Kind.WRONG_NETWORK,
    Kind.NO_CONTRACT,
    Kind.NODE_DOWN,
    Kind.WRONG_KEY,
    Kind.KEY_UNAVAILABLE,
    Kind.JOURNAL_UNWRITABLE,
    Kind.INTERNAL_ERROR,
    Kind.TRACKER_LATE,
)


def report(lane: Lane) -> dict[str, Any]:
    alerts, fees = health.alerts(lane), lane.journal.fees(lane.chain_id)
    open_batches, reading = lane.journal.open_summary(lane.chain_id), lane.reading
    return {
        "chainId": lane.chain_id,
        "family": lane.config.family,
        "network": lane.config.network.name,
        "coin": lane.config.network.coin,
        "address": lane.chain.address,
        "contract": lane.config.contract,
        "healthy": ADVISORY.issuperset(alerts),
        "paused": Kind.PAUSED in alerts,
        "batchSize": lane.batch_size(),
        "balance": None if reading is None else str(reading.balance),
        "nativeDecimals": lane.config.decimals,
        "lowBalance": Kind.LOW_BALANCE in alerts,
        "resources": _resources(lane),
        "chargeCost": _charge_cost(lane),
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


def _resources(lane: Lane) -> dict[str, int] | None:
    if not (found := lane.reading and lane.reading.resources):
        return None
    return {
        "energy": found.energy,
        "energyLimit": found.energy_limit,
        "bandwidth": found.bandwidth,
        "bandwidthLimit": found.bandwidth_limit,
        "energyPrice": found.energy_price,
        "bandwidthPrice": found.bandwidth_price,
    }


def _charge_cost(lane: Lane) -> dict[str, Any] | None:
    """The mean over the latest confirmed batches."""
    recent = lane.history.recent_usage(0, COST_SAMPLE)
    if not (items := sum(usage.items for _, usage in recent)):
        return None
    tron = lane.config.family == "tvm"
    return {
        "fee": str(sum(fee for fee, _ in recent) // items),
        "energy": sum(usage.energy for _, usage in recent) // items if tron else None,
        "bandwidth": sum(usage.bandwidth for _, usage in recent) // items if tron else None,
    }


def _last_charge(lane: Lane) -> dict[str, Any] | None:
    """Tells a merchant restored from a backup how far the gateway has to have caught up."""
    batch = lane.journal.last_charging(lane.chain_id)
    if batch is None:
        return None
    charged = [item.sent_as[0] for item in batch.items if item.result is Result.CHARGED]
    return {"txHash": batch.tx_hash, "subscriptionIds": charged}


_COUNTED = (State.CONFIRMED, State.REVERTED, State.DROPPED, State.SKIPPED, State.UNKNOWN)
_GAUGES = {
    "balance": "Native coins held for fees",
    "fees_today": "Native coins paid in fees since midnight UTC",
    "open_batches": "Batches that are signed and not final",
    "oldest_open_batch_seconds": "Age of the oldest open batch",
    "batch_size": "The most items that a request may hold",
    "healthy": "1 while nothing stops or delays billing",
    "energy": "Staked and delegated energy that is left",
    "energy_limit": "The energy that staking gives in a day",
    "bandwidth": "Staked and free bandwidth that is left",
    "bandwidth_limit": "The bandwidth that staking and the free share give in a day",
    "charge_fee": "Native coins that one charge has cost of late",
    "charge_energy": "Energy that one charge has used of late",
    "charge_bandwidth": "Bandwidth that one charge has used of late",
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
            resources, cost = now["resources"] or {}, now["chargeCost"] or {}
            values = {
                "balance": None if now["balance"] is None else int(now["balance"]) / coin,
                "fees_today": int(now["feesToday"]) / coin,
                "open_batches": now["openBatches"],
                "oldest_open_batch_seconds": now["open"][0]["age"] if now["open"] else 0,
                "batch_size": now["batchSize"],
                "healthy": int(now["healthy"]),
                "energy": resources.get("energy"),
                "energy_limit": resources.get("energyLimit"),
                "bandwidth": resources.get("bandwidth"),
                "bandwidth_limit": resources.get("bandwidthLimit"),
                "charge_fee": int(cost["fee"]) / coin if cost else None,
                "charge_energy": cost.get("energy"),
                "charge_bandwidth": cost.get("bandwidth"),
            }
            for name, value in values.items():
                if value is not None:
                    gauges[name].add_metric([chain], value)
            fees.add_metric([chain], int(now["feesTotal"]) / coin)
            counts = lane.journal.counts(lane.chain_id)
            for state in _COUNTED:
                batches.add_metric([chain, state], counts.get(state, 0))
            active = {alert["kind"] for alert in now["alerts"]}
            for kind in Kind:
                alerts.add_metric([chain, kind], int(kind in active))
        yield from (*gauges.values(), fees, batches, alerts)
