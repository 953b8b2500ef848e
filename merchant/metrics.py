"""Prometheus metrics. Gauges are read from the database, so every host reports the same."""

from collections.abc import Iterator, Mapping
from typing import Any

import sqlalchemy as sa
from prometheus_client import CollectorRegistry, Counter
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from merchant.context import Context
from merchant.health.problems import WORKED_OUT
from merchant.rules.alerts import AlertKind
from merchant.rules.records import Status
from merchant.storage import tables
from merchant.storage.records import JobRun
from merchant.storage.transaction import Transaction

PREFIX = "paycycle_merchant_"


class Metrics(Collector):
    def __init__(self, context: Context) -> None:
        self._context = context
        self.registry = CollectorRegistry()
        self.registry.register(self)
        callbacks = Counter(
            f"{PREFIX}callbacks", "Received by this process", ["result"], registry=self.registry
        )
        self.callbacks_stored = callbacks.labels("stored")
        self.callbacks_refused = callbacks.labels("refused")

    def collect(self) -> Iterator[GaugeMetricFamily]:
        problems = self._context.health.problems()
        names = {problem.name for problem in problems}
        yield GaugeMetricFamily(f"{PREFIX}healthy", "1 while billing works", int(not problems))
        yield _labelled("problem", "What stops or delays billing", "name", dict.fromkeys(names, 1))
        # The count of these is taken from the check, since no worker may be there to store them.
        worked_out = {kind: sum(each.kind is kind for each in problems) for kind in WORKED_OUT}
        if "database" in names:  # it may hang, and the scrape with it
            yield _labelled("alerts", "Open alerts", "kind", worked_out)
        else:
            yield from self._stored(worked_out)

    def _stored(self, worked_out: dict[AlertKind, int]) -> Iterator[GaugeMetricFamily]:
        now = self._context.clock.now()
        with self._context.database.read() as tx:
            statuses = dict.fromkeys(Status, 0) | _count_by(tx, tables.subscriptions.c.status)
            yield _labelled("subscriptions", "Subscriptions", "status", statuses)
            alerts = dict.fromkeys(AlertKind, 0) | _count_by(tx, tables.alerts.c.kind)
            yield _labelled("alerts", "Open alerts", "kind", alerts | worked_out)
            runs = {run.id: run.finished_at or 0 for run in tx.find(JobRun)}
            yield _labelled("job_success_timestamp_seconds", "Last good run", "job", runs)
            backlogs = {
                "charges_due": tables.subscriptions.c.bill_at <= now,
                "charges_in_flight": tables.attempts.c.closed_at.is_(None),
                "callbacks_waiting": tables.callbacks.c.retry_at.is_not(None),
                "callbacks_set_aside": tables.callbacks.c.status == "set_aside",
                "deliveries_pending": tables.deliveries.c.next_attempt_at.is_not(None),
            }
            for name, condition in backlogs.items():
                count = tx.execute(sa.select(sa.func.count()).where(condition)).scalar_one()
                yield GaugeMetricFamily(PREFIX + name, name.replace("_", " ").capitalize(), count)


def _count_by(tx: Transaction, column: sa.Column[str]) -> dict[str, int]:
    rows = tx.execute(sa.select(column, sa.func.count()).group_by(column))
    return {row[0]: row[1] for row in rows}


def _labelled(name: str, text: str, label: str, values: Mapping[Any, float]) -> GaugeMetricFamily:
    family = GaugeMetricFamily(PREFIX + name, text, labels=[label])
    for key, value in values.items():
        family.add_metric([str(key)], value)
    return family
