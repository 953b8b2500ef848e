"""Verified callbacks stored per second, beside a bare route."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from merchant.cli.running import THREADS
from sandbox.processes import Child, free_port, listening, wait_for
from scripts.benchmarks import bare, load, population
from scripts.benchmarks.figures import Figure, Sizes, p99_ms, ratios
from scripts.benchmarks.rig import API_SECRET, PATIENCE, InstantPeers, merchant_on, scalar

CONNECTIONS = 16


def measure(sizes: Sizes, folder: Path) -> Iterator[Figure]:
    database = _populated(folder / "storing.db", sizes)
    ours, reference = [], []
    with (
        merchant_on(database, InstantPeers(), worker=False) as merchant,
        _bare_route(folder / "bare.db") as bare_url,
    ):
        for turn in range(sizes.rounds):
            ours.append(load.send(merchant.url, _renewals(sizes, turn), CONNECTIONS))
            reference.append(load.send(bare_url, _renewals(sizes, turn), CONNECTIONS))
    stored = scalar(database, "SELECT count(*) FROM callbacks")
    if stored != sizes.rounds * sizes.callbacks:
        raise RuntimeError(f"only {stored} acknowledged callbacks were stored")
    rates, bare_rates = [each.rate for each in ours], [each.rate for each in reference]
    yield Figure("callbacks_vs_bare", ratios(rates, bare_rates), at_least=0.9)
    yield Figure("stored by the merchant", rates, "/s")
    yield Figure("stored by the bare route", bare_rates, "/s")
    yield Figure("p99", [p99_ms(each.latencies) for each in ours], "ms", at_most=100)
    if sizes.extras:
        yield from _with_worker(sizes, _populated(folder / "applying.db", sizes))


def _with_worker(sizes: Sizes, database: Path) -> Iterator[Figure]:
    timings, booked = [], []
    waiting = "SELECT count(*) FROM callbacks WHERE retry_at IS NOT NULL"
    with merchant_on(database, InstantPeers()) as merchant:
        for turn in range(sizes.rounds):
            requests, start = _renewals(sizes, turn), time.perf_counter()
            timings.append(load.send(merchant.url, requests, CONNECTIONS))
            wait_for(lambda: not scalar(database, waiting), "callbacks to be applied", PATIENCE)
            booked.append(sizes.callbacks / (time.perf_counter() - start))
    yield Figure("stored while the same process applies them", [t.rate for t in timings], "/s")
    yield Figure("p99 meanwhile", [p99_ms(each.latencies) for each in timings], "ms")
    yield Figure("stored and booked", booked, "/s")


def _populated(database: Path, sizes: Sizes) -> Path:
    url = f"sqlite:///{database}"
    population.populate(url, sizes.callbacks, [population.paid], int(time.time()))
    return database


def _renewals(sizes: Sizes, turn: int) -> list[bytes]:
    next_pay_time = int(time.time()) + (turn + 2) * population.INTERVAL
    tx_hash = f"0x{turn + 1:064x}"
    return [load.billing_callback(n, next_pay_time, tx_hash) for n in range(sizes.callbacks)]


@contextmanager
def _bare_route(database: Path) -> Iterator[str]:
    port = free_port()
    command = [sys.executable, bare.__file__, str(database), API_SECRET, str(port), str(THREADS)]
    child = Child(command, database.with_suffix(".log"))
    try:
        wait_for(lambda: listening(port), "the bare route to start")
        yield f"http://127.0.0.1:{port}"
    finally:
        child.kill()
