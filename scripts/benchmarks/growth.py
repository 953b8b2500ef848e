"""The merchant's own cost of a billing run, as the run grows."""

import itertools
import shutil
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from merchant.rules.calendar import DAY
from paycycle.clock import FileClock
from sandbox.processes import wait_for
from sandbox.service import Service
from scripts.benchmarks import databases, load, population
from scripts.benchmarks.figures import Figure, Sizes, p99_ms, ratios
from scripts.benchmarks.rig import (
    PATIENCE,
    InstantPeers,
    Location,
    cpu_seconds,
    falling_due,
    merchant_on,
    peak_megabytes,
    placed,
)

PROBE_SECONDS = 0.02

Run = tuple[Service, InstantPeers]


def measure(sizes: Sizes, folder: Path) -> Iterator[Figure]:
    few, many = sizes.due
    paid_at = {
        count: databases.create(folder / f"{count}.db", sizes, count, [population.paid])
        for count in sizes.due
    }
    rounds = [
        [_timed(_all_due(folder, count, paid_at[count]), count) for count in sizes.due]
        for _ in range(sizes.rounds)
    ]
    at_few, at_many = ([each[side][0] for each in rounds] for side in (0, 1))
    yield Figure("run_growth", ratios(at_many, at_few), at_most=1.3)
    yield Figure(f"per charge at {many:,} due", at_many, "ms")
    yield Figure(f"per charge at {few:,}", at_few, "ms")
    yield Figure(f"peak memory at {many:,}", [each[1][1] for each in rounds], "MB", at_most=300)
    if sizes.extras:
        calls, callbacks = _latency_during_run(folder, many, paid_at[many])
        yield Figure("p99 of entitlement calls during that run", [calls], "ms")
        yield Figure("p99 of callbacks during that run", [callbacks], "ms")


def measure_one_run(sizes: Sizes, folder: Path) -> Iterator[Figure]:
    """On the database that the options ask for."""
    count, path = sizes.customers, folder / "run.db"
    now = databases.create(path, sizes, count, [population.paid])
    yield Figure("the database, as a SQLite file", [path.stat().st_size / 1e6], "MB")
    with placed(path, on_postgres=sizes.postgres) as database:
        milliseconds, peak, cpu = _timed(_due_on(database, folder, count, now), count)
    yield Figure(f"per charge at {count:,} due", [milliseconds], "ms")
    yield Figure("CPU time for a charge: merchant", [cpu], "ms")
    yield Figure("peak memory", [peak], "MB", at_most=300)


def _timed(run: AbstractContextManager[Run], count: int) -> tuple[float, float, float]:
    """Milliseconds per charge, the peak of megabytes since its start, and CPU time per charge."""
    with run as (merchant, peers):
        idle = cpu_seconds(merchant.pid)
        wait_for(lambda: peers.charges >= count, "the billing run", PATIENCE)
        peak, cpu = peak_megabytes(merchant), cpu_seconds(merchant.pid) - idle
    return 1000 * (peers.last_batch_at - peers.first_list_at) / count, peak, 1000 * cpu / count


def _latency_during_run(folder: Path, count: int, paid_at: int) -> tuple[float, float]:
    with _all_due(folder, count, paid_at) as (merchant, peers):
        next_pay_time = peers.next_pay_time + 2 * population.INTERVAL
        # The callbacks are for charges that have been sent, and the worker books them meanwhile.
        wait_for(lambda: peers.charges >= 1000, "the first batches", PATIENCE)

        def probes() -> Iterator[bytes]:
            for number in itertools.takewhile(lambda _: peers.charges < count, range(count)):
                yield load.entitlement_call(number)
                yield load.billing_callback(number, next_pay_time, f"{number + 1:064x}")
                time.sleep(PROBE_SECONDS)

        latencies = load.send(merchant.url, probes()).latencies
    return p99_ms(latencies[::2]), p99_ms(latencies[1::2])


@contextmanager
def _all_due(folder: Path, count: int, paid_at: int) -> Iterator[Run]:
    with TemporaryDirectory(dir=folder) as copy:
        database = Path(shutil.copy(folder / f"{count}.db", copy))
        with _due_on(database, Path(copy), count, paid_at) as run:
            yield run


@contextmanager
def _due_on(database: Location, folder: Path, count: int, paid_at: int) -> Iterator[Run]:
    peers = InstantPeers(count, paid_at + population.INTERVAL)
    clock = FileClock(folder / "clock")
    env = {"MERCHANT_TEST_CLOCK": str(clock.path), "MERCHANT_BILL_SECONDS": "0.25"}
    with merchant_on(database, peers, env) as merchant:
        with falling_due(database, clock):
            clock.advance(32 * DAY)
        yield merchant, peers
