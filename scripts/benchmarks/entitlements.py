"""Entitlement calls per second, beside a bare route with one indexed query."""

import random
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from merchant.rules.calendar import DAY
from scripts.benchmarks import load, population
from scripts.benchmarks.figures import Figure, Sizes, p99_ms, ratios
from scripts.benchmarks.rig import InstantPeers, bare_routes, merchant_on, peak_megabytes, placed

WARM_UP_CALLS = 200


def measure(sizes: Sizes, folder: Path) -> Iterator[Figure]:
    path, choice = folder / "merchant.db", random.Random(1)
    story = partial(population.paid, months=sizes.payments)
    now = int(time.time())
    population.populate(f"sqlite:///{path}", sizes.customers, [story], now, spread=24 * DAY)

    def ask(url: str, calls: int) -> load.Timings:
        requests = [load.entitlement_call(choice.randrange(sizes.customers)) for _ in range(calls)]
        return load.send(url, requests, load.CONNECTIONS)

    ours, reference = [], []
    with (
        placed(path, on_postgres=sizes.postgres) as database,
        bare_routes(database, folder) as bare_url,
        merchant_on(database, InstantPeers()) as merchant,
    ):
        for url in (merchant.url, bare_url):
            ask(url, WARM_UP_CALLS)
        for _ in range(sizes.rounds):
            ours.append(ask(merchant.url, sizes.entitlement_calls))
            reference.append(ask(bare_url, sizes.entitlement_calls))
        peak = peak_megabytes(merchant)
    rates, bare_rates = [each.rate for each in ours], [each.rate for each in reference]
    yield Figure("entitlement_vs_bare", ratios(rates, bare_rates), at_least=0.5)
    yield Figure(f"answered by the merchant, of {sizes.customers:,}", rates, "/s")
    yield Figure("answered by the bare route", bare_rates, "/s")
    yield Figure("p99", [p99_ms(each.latencies) for each in ours], "ms")
    yield Figure("peak memory", [peak], "MB")
