"""Billing callbacks stored and booked per second, beside a bare route that only stores them."""

import time
from collections.abc import Iterator
from pathlib import Path

from scripts.benchmarks import databases, load, population
from scripts.benchmarks.figures import Figure, Sizes, p99_ms, ratios
from scripts.benchmarks.rig import (
    PATIENCE,
    InstantPeers,
    Location,
    bare_routes,
    cpu_seconds,
    merchant_on,
    peak_megabytes,
    placed,
    scalar,
)

UNBOOKED = "SELECT EXISTS (SELECT 1 FROM callbacks WHERE retry_at IS NOT NULL)"
UNDELIVERED = "SELECT EXISTS (SELECT 1 FROM deliveries WHERE next_attempt_at IS NOT NULL)"
POLL_SECONDS = 0.02
MOST_CALLBACKS = 3000  # in a round, which also has to deliver three webhooks for each


def measure(sizes: Sizes, folder: Path) -> Iterator[Figure]:
    """Each callback settles a renewal that is in flight, and each round has its own."""
    path, count = folder / "merchant.db", min(sizes.callbacks, MOST_CALLBACKS)
    now = databases.create(path, sizes, count * sizes.rounds, [population.renewing])
    timings, booked, delivered, reference, cpu, bare_cpu = [], [], [], [], [], []
    with (
        placed(path, on_postgres=sizes.postgres) as database,
        bare_routes(database if sizes.postgres else folder / "bare.db", folder) as bare,
        merchant_on(database, InstantPeers()) as merchant,
    ):
        load.send(merchant.url, [load.new_endpoint(f"{bare.url}/webhooks")])
        for first in range(0, count * sizes.rounds, count):
            requests = [
                load.billing_callback(number, now + population.INTERVAL, f"{number + 1:064x}")
                for number in range(first, first + count)
            ]
            start, idle = time.perf_counter(), cpu_seconds(merchant.pid)
            timings.append(load.send(merchant.url, requests, load.CONNECTIONS))
            booked.append(count / (_when_done(database, UNBOOKED) - start))
            cpu.append(1000 * (cpu_seconds(merchant.pid) - idle) / count)
            # The reference must not share the processors with the last of the webhooks.
            delivered.append(count / (_when_done(database, UNDELIVERED) - start))
            idle = cpu_seconds(bare.pid)
            reference.append(load.send(bare.url, requests, load.CONNECTIONS).rate)
            bare_cpu.append(1000 * (cpu_seconds(bare.pid) - idle) / count)
        peak = peak_megabytes(merchant)
        if unsettled := scalar(database, "SELECT count(*) FROM attempts WHERE closed_at IS NULL"):
            raise RuntimeError(f"{unsettled} callbacks were not booked as payments")
        sent = scalar(database, "SELECT count(*) FROM deliveries WHERE status = 'delivered'")
    yield Figure("booking_vs_bare", ratios(booked, reference), at_least=0.6)
    yield Figure("stored and booked by the merchant", booked, "/s")
    yield Figure("stored by the bare route", reference, "/s")
    yield Figure("p99", [p99_ms(each.latencies) for each in timings], "ms", at_most=100)
    yield Figure("CPU time for a callback: merchant", cpu, "ms")
    yield Figure("CPU time for a callback: bare route", bare_cpu, "ms")
    yield Figure("stored, booked and their webhooks delivered", delivered, "/s")
    yield Figure("webhooks for each callback", [sent / count / sizes.rounds])
    yield Figure("peak memory", [peak], "MB")


def _when_done(database: Location, work_is_left: str) -> float:
    give_up_at = time.perf_counter() + PATIENCE
    while scalar(database, work_is_left):
        if time.perf_counter() > give_up_at:
            raise RuntimeError(f"after {PATIENCE} s this is still true: {work_is_left}")
        time.sleep(POLL_SECONDS)
    return time.perf_counter()
