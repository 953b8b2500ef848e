"""Verified callbacks stored per second, beside a bare route."""

import time
from collections.abc import Iterator
from pathlib import Path

from scripts.benchmarks import load, population
from scripts.benchmarks.figures import Figure, Sizes, p99_ms, ratios
from scripts.benchmarks.load import CONNECTIONS
from scripts.benchmarks.rig import InstantPeers, bare_routes, merchant_on, scalar


def measure(sizes: Sizes, folder: Path) -> Iterator[Figure]:
    database = _populated(folder / "storing.db", sizes)
    ours, reference = [], []
    with (
        merchant_on(database, InstantPeers(), worker=False) as merchant,
        bare_routes(folder / "bare.db", folder) as bare,
    ):
        for turn in range(sizes.rounds):
            ours.append(load.send(merchant.url, _renewals(sizes, turn), CONNECTIONS))
            reference.append(load.send(bare.url, _renewals(sizes, turn), CONNECTIONS))
    stored = scalar(database, "SELECT count(*) FROM callbacks")
    if stored != sizes.rounds * sizes.callbacks:
        raise RuntimeError(f"only {stored} acknowledged callbacks were stored")
    rates, bare_rates = [each.rate for each in ours], [each.rate for each in reference]
    yield Figure("callbacks_vs_bare", ratios(rates, bare_rates), at_least=0.9)
    yield Figure("stored by the merchant", rates, "/s")
    yield Figure("stored by the bare route", bare_rates, "/s")
    yield Figure("p99", [p99_ms(each.latencies) for each in ours], "ms", at_most=100)


def _populated(database: Path, sizes: Sizes) -> Path:
    url = f"sqlite:///{database}"
    population.populate(url, sizes.callbacks, [population.paid], int(time.time()))
    return database


def _renewals(sizes: Sizes, turn: int) -> list[bytes]:
    next_pay_time = int(time.time()) + (turn + 2) * population.INTERVAL
    tx_hash = f"0x{turn + 1:064x}"
    return [load.billing_callback(n, next_pay_time, tx_hash) for n in range(sizes.callbacks)]
