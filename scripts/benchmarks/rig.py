"""A real merchant process between a gateway and a signer that answer at once."""

import hashlib
import re
import sqlite3
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import psutil
import psycopg
from flask import Flask, request

from merchant.cli.running import THREADS
from merchant.ops import databases
from merchant.storage import controls
from merchant.storage.database import Database
from paycycle.clock import Clock
from paycycle.serving import Server
from sandbox.processes import Child, free_port, listening, wait_for
from sandbox.service import Service
from scripts.benchmarks import bare, population
from scripts.postgres import Postgres

API_SECRET, API_TOKEN = "benchmark-secret", "benchmark-token-".ljust(32, "0")
PATIENCE = 1200

Json = dict[str, Any]
Location = Path | str  # a SQLite file, or a PostgreSQL URL


def row(number: int, next_pay_time: int) -> Json:
    """The gateway's row for a subscription that `population.paid` made."""
    return {
        "subscriptionId": population.FIRST_GATEWAY_ID + number,
        "planId": population.PLAN_ID,
        "chainId": population.CHAIN_ID,
        "userId": population.customer_id(number),
        "userHash": "0x" + population.user_hash(number),
        "fromAddress": population.wallet(number),
        "subscriptionStatus": 0,
        "nextPayTime": next_pay_time,
        "transferHash": "0x" + population.tx_hash(number),
    }


def url_of(database: Location) -> str:
    if isinstance(database, Path):
        return f"sqlite:///{database}"
    return database.replace("postgresql:", "postgresql+psycopg:", 1)


def scalar(database: Location, query: str) -> Any:
    connect: Any = sqlite3.connect if isinstance(database, Path) else psycopg.connect
    with closing(connect(database)) as connection:
        return connection.execute(query).fetchone()[0]


@contextmanager
def placed(database: Path, *, on_postgres: bool) -> Iterator[Location]:
    """The file itself, or a copy of it on a server of its own, with durable commits."""
    if not on_postgres:
        yield database
        return
    with Postgres() as server:
        url = server.new_database()
        with (
            closing(Database.open(url_of(database))) as source,
            closing(Database.open(url_of(url))) as target,
            source.read() as reading,
            target.write() as writing,
        ):
            databases.copy(reading, writing)
        with psycopg.connect(url, autocommit=True) as connection:
            connection.execute("VACUUM ANALYZE")
        yield url


def peak_megabytes(service: Service) -> float:
    """The most that has been resident since it started."""
    status = Path(f"/proc/{service.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+) kB", status)[0]) * 1024 / 1e6


def cpu_seconds(pid: int | None) -> float:
    return sum(psutil.Process(pid).cpu_times()[:2])


class Bare(NamedTuple):
    url: str
    pid: int


@contextmanager
def bare_routes(database: Location, folder: Path) -> Iterator[Bare]:
    """Serve `bare` from a process of its own."""
    port = free_port()
    command = [sys.executable, bare.__file__, str(database), API_SECRET, str(port), str(THREADS)]
    child = Child(command, folder / "bare.log")
    try:
        wait_for(lambda: listening(port), "the bare routes to start")
        yield Bare(f"http://127.0.0.1:{port}", child.pid)
    finally:
        child.kill()


@dataclass
class InstantPeers:
    """Lists `rows` subscriptions as chargeable, and calls every batch sent, then confirmed."""

    rows: int = 0
    next_pay_time: int = 0
    first_list_at: float = 0
    last_batch_at: float = 0
    batches: dict[str, list[int]] = field(default_factory=dict)

    @property
    def charges(self) -> int:
        return sum(map(len, list(self.batches.values())))

    def app(self) -> Flask:
        app = Flask(__name__)
        app.get("/api/mer/subscribe/list")(self._list)
        app.get("/api/mer/subscribe/chargeable/list")(self._chargeable)
        app.post("/PayTool/EVM/signSubscription")(self._sign)
        app.get("/PayTool/batches/<id>")(self._look_up)
        app.get("/api/mer/conf/list/currency", endpoint="currencies")(lambda: _gateway([]))
        app.get("/PayTool/status", endpoint="status")(lambda: {"code": 1, "data": {"chains": []}})
        app.get("/healthz", endpoint="health")(lambda: "ok")
        return app

    def _list(self, **extra: object) -> Json:
        page, size = int(request.args["page"]), int(request.args["size"])
        numbers = range(self.rows)[(page - 1) * size : page * size]
        rows = [row(number, self.next_pay_time) | extra for number in numbers]
        return _gateway({"count": self.rows, "list": rows})

    def _chargeable(self) -> Json:
        self.first_list_at = self.first_list_at or time.perf_counter()
        return self._list(isChargeableCurrentCycle=0)

    def _sign(self) -> Json:
        body = request.get_json()
        self.last_batch_at = time.perf_counter()
        self.batches[body["requestId"]] = body["subscriptionIds"]
        return self._batch(body["requestId"], "pending", "pending")

    def _look_up(self, id: str) -> Json:
        return self._batch(id, "confirmed", "charged")

    def _batch(self, id: str, state: str, result: str) -> Json:
        items = [{"subscriptionId": each, "result": result} for each in self.batches[id]]
        tx_hash = hashlib.sha256(id.encode()).hexdigest()
        return {"code": 1, "data": {"state": state, "txHash": tx_hash, "items": items}}


def _gateway(data: object) -> Json:
    return {"code": 200, "msg": "ok", "data": data}


@contextmanager
def falling_due(location: Location, clock: Clock) -> Iterator[None]:
    """Move the clock inside this. Billing then starts once the payment intents are open.

    That is the order under the default timers, without their wait.
    """
    with closing(Database.open(url_of(location))) as database:
        with database.write() as tx:
            controls.hold_billing(tx, "a benchmark is moving the clock", clock.now())
        yield
        awake = f"SELECT EXISTS (SELECT 1 FROM subscriptions WHERE wake_at <= {clock.now()})"
        wait_for(lambda: not scalar(location, awake), "the payment intents", PATIENCE)
        with database.write() as tx:
            controls.release_billing(tx)


@contextmanager
def merchant_on(
    database: Location, peers: InstantPeers, env: Mapping[str, str] = {}, *, worker: bool = True
) -> Iterator[Service]:
    """`serve` on this database. With the worker, it has finished its first reconciliation."""
    with Server(peers.app()) as server, TemporaryDirectory(prefix="paycycle-bench-") as folder:
        port = free_port()
        settings = {
            "PAY_ENV": "sandbox",
            "PAY_API_URL": f"{server.url}/api/mer",
            "PAY_PAGE_URL": server.url,
            "MER_API_KEY": "benchmark-key",
            "MER_API_SECRET": API_SECRET,
            "MERCHANT_PUBLIC_URL": f"http://127.0.0.1:{port}",
            "MERCHANT_API_TOKEN": API_TOKEN,
            "MERCHANT_SECRET_KEY": API_TOKEN[::-1],
            "MERCHANT_DATABASE_URL": url_of(database),
            "SIGNER_URL": server.url,
            "SIGNER_SECRET": API_SECRET,
            **env,
        }
        arguments = [] if worker else ["--no-worker"]
        merchant = Service("merchant", Path(folder, "merchant"), port, settings, arguments)
        merchant.start()
        try:
            done = "SELECT count(finished_at) FROM jobs WHERE id = 'reconcile'"
            wait_for(lambda: not worker or scalar(database, done), "reconciliation", PATIENCE)
            yield merchant
        finally:
            merchant.kill()
