"""Timing every page of the dashboard, as a signed-in operator.

python -m scripts.benchmarks.dashboard FILE
"""

import logging
import os
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import NamedTuple

import click
import psutil
import requests

from merchant.rules.calendar import DAY, iso
from scripts.benchmarks import history, population
from scripts.benchmarks.figures import Figure
from scripts.benchmarks.rig import API_TOKEN, InstantPeers, merchant_on, scalar

TARGET_MS = 500
PAGES = (
    "",
    "?range=12m",
    "/attention",
    "/plans",
    "/new-link",
    "/subscriptions",
    "/subscriptions?status=past_due",
    "/subscriptions?status=paused&plan_id=monthly",
    "/subscriptions?q=user-000000ff@example.com",
    f"/subscriptions?q={population.wallet(255)}",
    f"/subscriptions?q=0x{population.tx_hash(255)}",
    "/subscriptions?q=nobody",
)
# What the crawl cannot reach by links. The dates are days from the database's present.
TYPED = (
    *PAGES,
    "/subscriptions?q=user",
    "/customers?q=user",
    "/customers?q=nobody",
    "/customers?q=user-000000ff@example.com",
    "/payments?customer=user-000000ff@example.com",
    "/payments?customer=user-000000ff@example.com&plan_id=monthly&since={year_ago}",
    "/payments?since={year_ago}&through={months_ago}",
    "/payments?since={tomorrow}",
    *(f"/payments?plan_id={id}" for id in ("monthly", "rare")),
    *(f"/payments?chain_id={id}" for id in (139, 136, 56)),
    "/payments?chain_id=139&since={year_ago}&through={months_ago}",
    "/payments?chain_id=136&plan_id=monthly",
    "/at-risk?page=500",
    *(f"/log?q={text}" for text in ("user", "cancel", "user-000000ff@example.com")),
    "/log?actor=gateway",
    "/log?action=payment.received&since={year_ago}",
)
_LINK = re.compile(r'href="/admin([^"#]*)')


class Timing(NamedTuple):
    page: str
    wall: list[float]  # milliseconds, for each round
    cpu: list[float]  # of the server


class Operator:
    def __init__(self, url: str, session: requests.Session) -> None:
        self._url, self._session = f"{url}/admin", session

    def open(self, page: str) -> str:
        reply = self._session.get(self._url + page, allow_redirects=False)
        if reply.status_code != 200:
            raise RuntimeError(f"/admin{page} answered {reply.status_code}")
        return reply.text

    def milliseconds(self, page: str) -> float:
        start = time.perf_counter()
        self.open(page)
        return 1000 * (time.perf_counter() - start)

    def crawl(self, pages: Iterable[str]) -> Iterator[str]:
        """These pages, and one of each kind that links lead to. An export is not a page."""
        queue = list(pages)
        kinds = set(map(_kind, queue))
        for page in queue:
            yield page
            for link in _LINK.findall(self.open(page).replace("&amp;", "&")):
                if _kind(link) not in kinds and not re.search(r"\.(csv|jsonl)", link):
                    kinds.add(_kind(link))
                    queue.append(link)


@contextmanager
def signed_in(url: str) -> Iterator[Operator]:
    with requests.Session() as session:
        session.trust_env = False
        operator = Operator(url, session)
        token = re.findall(r'name="csrf_token" value="([^"]+)"', operator.open("/sign-in"))[0]
        session.post(f"{url}/admin/sign-in", {"password": API_TOKEN, "csrf_token": token})
        yield operator


def slowest_page(url: str, rounds: int) -> Figure:
    with signed_in(url) as operator:
        detail = re.findall(r"/subscriptions/sub_\w+", operator.open("/subscriptions"))[0]
        times = {
            page: [operator.milliseconds(page) for _ in range(rounds)] for page in (*PAGES, detail)
        }
    slowest = max(times, key=lambda page: median(times[page]))
    name = f"slowest dashboard page: /admin{_kind(slowest)}"
    return Figure(name, times[slowest], "ms", at_most=TARGET_MS)


def every_page(database: Path, rounds: int) -> Iterator[Timing]:
    """The clock is set back to when the database was built, so a later run sees the same."""
    now, clock = (
        scalar(database, "SELECT max(created_at) FROM plans"),
        database.with_suffix(".clock"),
    )
    history.take_tallies(database, now)
    clock.write_text(str(now - int(time.time())))
    days = {"year_ago": -365, "months_ago": -100, "tomorrow": 1}
    dates = {name: iso(now + count * DAY)[:10] for name, count in days.items()}
    settings = {"MERCHANT_TEST_CLOCK": str(clock)}
    with (
        merchant_on(database, InstantPeers(), settings, worker=False) as merchant,
        signed_in(merchant.url) as operator,
    ):
        process = psutil.Process(merchant.pid)
        for page in operator.crawl(each.format(**dates) for each in TYPED):
            timing = Timing(page, [], [])
            for _ in range(rounds):
                before = sum(process.cpu_times()[:2])
                timing.wall.append(operator.milliseconds(page))
                timing.cpu.append(1000 * (sum(process.cpu_times()[:2]) - before))
            yield timing


def _kind(page: str) -> str:
    return re.sub(r"\b[a-z]+_(\d{12}_)?[0-9a-f]{26}\b|(?<=page=)\d+", "ID", page)


@click.command()
@click.argument("database", type=click.Path(dir_okay=False, path_type=Path, resolve_path=True))
@click.option("--subscriptions", default=1_000_000, type=click.IntRange(1000), show_default=True)
@click.option("--rounds", default=5, type=click.IntRange(1), show_default=True)
def main(database: Path, subscriptions: int, rounds: int) -> None:
    """Time every page on DATABASE, which is built first if it does not exist."""
    logging.disable(logging.WARNING)
    if not database.exists():
        draft = database.with_suffix(".draft")
        draft.unlink(missing_ok=True)
        history.build(draft, subscriptions, int(time.time()))
        draft.rename(database)
    for table in ("subscriptions", "customers", "payments", "events"):
        click.echo(f"{scalar(database, f'SELECT max(rowid) FROM {table}'):,} {table}")
    click.echo(f"load average {os.getloadavg()[0]:.1f}\n wall ms   CPU ms   first  page")
    slow = 0
    for page, wall, cpu in every_page(database, rounds):
        click.echo(f"{median(wall):8.0f} {median(cpu):8.0f} {wall[0]:7.0f}  /admin{page}")
        slow += median(wall) > TARGET_MS
    if slow:
        raise click.ClickException(f"{slow} pages took over {TARGET_MS} ms")


if __name__ == "__main__":
    main()
