"""Entitlement calls per second, beside a bare route with one indexed query."""

import random
from collections.abc import Iterator
from pathlib import Path

from scripts.benchmarks import databases, load, population
from scripts.benchmarks.figures import Figure, Sizes, p99_ms, ratios
from scripts.benchmarks.rig import (
    InstantPeers,
    bare_routes,
    cpu_seconds,
    merchant_on,
    peak_megabytes,
    placed,
)

WARM_UP_CALLS = 200


def measure(sizes: Sizes, folder: Path) -> Iterator[Figure]:
    path, choice = folder / "merchant.db", random.Random(1)
    databases.create(path, sizes, sizes.customers, [population.paid])

    def ask(url: str, calls: int) -> load.Timings:
        requests = [load.entitlement_call(choice.randrange(sizes.customers)) for _ in range(calls)]
        return load.send(url, requests, load.CONNECTIONS)

    ours, reference = [], []
    with (
        placed(path, on_postgres=sizes.postgres) as database,
        bare_routes(database, folder) as bare,
        merchant_on(database, InstantPeers()) as merchant,
    ):
        for url in (merchant.url, bare.url):
            ask(url, WARM_UP_CALLS)
        idle = cpu_seconds(merchant.pid), cpu_seconds(bare.pid)
        for _ in range(sizes.rounds):
            ours.append(ask(merchant.url, sizes.entitlement_calls))
            reference.append(ask(bare.url, sizes.entitlement_calls))
        spent = cpu_seconds(merchant.pid) - idle[0], cpu_seconds(bare.pid) - idle[1]
        peak = peak_megabytes(merchant)
    rates, bare_rates = [each.rate for each in ours], [each.rate for each in reference]
    yield Figure("entitlement_vs_bare", ratios(rates, bare_rates), at_least=0.5)
    yield Figure(f"answered by the merchant, of {sizes.customers:,}", rates, "/s")
    yield Figure("answered by the bare route", bare_rates, "/s")
    yield Figure("p99", [p99_ms(each.latencies) for each in ours], "ms")
    for name, seconds in zip(("merchant", "bare route"), spent, strict=True):
        each = 1000 * seconds / sizes.rounds / sizes.entitlement_calls
        yield Figure(f"CPU time for a call: {name}", [each], "ms")
    yield Figure("peak memory", [peak], "MB")
