"""How reading fares as the database grows: entitlements, the dashboard, and an idle worker."""

import random
from collections.abc import Iterator
from pathlib import Path

import psutil

from merchant.rules.calendar import DAY
from scripts.benchmarks import dashboard, databases, load, population
from scripts.benchmarks.figures import Figure, Sizes, p99_ms, ratios
from scripts.benchmarks.rig import InstantPeers, merchant_on

STORIES = [*[population.paid] * 17, population.cancelled, population.cancelled, population.declined]
IDLE_SECONDS = 20
# The two databases take turns this often, so that a busy moment slows both.
SLICE = 50


def measure(sizes: Sizes, folder: Path) -> Iterator[Figure]:
    few, many = sizes.stored
    for count in sizes.stored:
        databases.create(folder / f"{count}.db", sizes, count, STORIES, spread=24 * DAY)
    with (
        merchant_on(folder / f"{few}.db", InstantPeers()) as small,
        merchant_on(folder / f"{many}.db", InstantPeers()) as large,
    ):
        urls, choice = {few: small.url, many: large.url}, random.Random(1)
        _entitlements(urls, SLICE, choice)  # warms both processes up
        rounds = [_entitlements(urls, sizes.entitlement_calls, choice) for _ in range(sizes.rounds)]
        at_few, at_many = ([each[count] for each in rounds] for count in sizes.stored)
        yield Figure("entitlement_growth", ratios(at_many, at_few), at_most=1.5)
        yield Figure(f"p99 at {many:,} subscriptions", at_many, "ms")
        yield Figure(f"p99 at {few:,}", at_few, "ms")
        yield dashboard.slowest_page(large.url, sizes.rounds)
        if sizes.extras:
            idle = [_cpu_percent(large.pid) for _ in range(sizes.rounds)]
            yield Figure(f"idle service and worker at {many:,}", idle, "% of a core")


def _entitlements(urls: dict[int, str], calls: int, choice: random.Random) -> dict[int, float]:
    latencies: dict[int, list[float]] = {count: [] for count in urls}
    for _ in range(calls // SLICE):
        for count, url in urls.items():
            requests = [load.entitlement_call(choice.randrange(count)) for _ in range(SLICE)]
            latencies[count] += load.send(url, requests).latencies
    return {count: p99_ms(each) for count, each in latencies.items()}


def _cpu_percent(pid: int | None) -> float:
    return psutil.Process(pid).cpu_percent(IDLE_SECONDS)
