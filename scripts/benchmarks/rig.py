"""A real merchant process between a gateway and a signer that answer at once."""

import hashlib
import sqlite3
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from flask import Flask, request

from merchant.storage import controls
from merchant.storage.database import Database
from paycycle.clock import Clock
from paycycle.serving import Server
from sandbox.processes import free_port, wait_for
from sandbox.service import Service
from scripts.benchmarks import population

API_SECRET, API_TOKEN = "benchmark-secret", "benchmark-token-".ljust(32, "0")
PATIENCE = 1200

Json = dict[str, Any]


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


def scalar(database: Path, query: str) -> Any:
    with closing(sqlite3.connect(database)) as connection:
        return connection.execute(query).fetchone()[0]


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
def falling_due(path: Path, clock: Clock) -> Iterator[None]:
    """Move the clock inside this. Billing then starts once the payment intents are open.

    That is the order under the default timers, without their wait.
    """
    with closing(Database.open(f"sqlite:///{path}")) as database:
        with database.write() as tx:
            controls.hold_billing(tx, "a benchmark is moving the clock", clock.now())
        yield
        awake = f"SELECT EXISTS (SELECT 1 FROM subscriptions WHERE wake_at <= {clock.now()})"
        wait_for(lambda: not scalar(path, awake), "the payment intents", PATIENCE)
        with database.write() as tx:
            controls.release_billing(tx)


@contextmanager
def merchant_on(
    database: Path, peers: InstantPeers, env: Mapping[str, str] = {}, *, worker: bool = True
) -> Iterator[Service]:
    """`serve` on this database. With the worker, it has finished its first reconciliation."""
    with Server(peers.app()) as server:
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
            "MERCHANT_DATABASE_URL": f"sqlite:///{database}",
            "SIGNER_URL": server.url,
            "SIGNER_SECRET": API_SECRET,
            **env,
        }
        merchant = Service("merchant", database, port, settings, [] if worker else ["--no-worker"])
        merchant.start()
        try:
            done = "SELECT count(finished_at) FROM jobs WHERE id = 'reconcile'"
            wait_for(lambda: not worker or scalar(database, done), "reconciliation", PATIENCE)
            yield merchant
        finally:
            merchant.kill()
