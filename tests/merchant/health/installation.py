"""The sandbox's whole system with `serve` and `worker` apart, and a way to break each part."""

import os
import re
import signal
import sqlite3
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

import requests
import sqlalchemy as sa

from merchant.notifications.notifier import LEDGER
from merchant.storage import controls
from merchant.storage.database import Database
from sandbox import stack
from sandbox.processes import Child, last_lines
from sandbox.service import Service
from sandbox.shop import Shop
from sandbox.units import DAY
from tests.breaker import Breaker
from tests.merchant.stubs import Stub
from tests.tools import wait_until

CUSTOMERS = 2
ROUTES = {"gateway": "gateway", "signer": "signer", "node": "evm"}


def hurried(package, *arguments):
    return Service({"merchant": "tests.merchant.health.hurried"}.get(package, package), *arguments)


class Installation:
    def __init__(self, database_url):
        self._database_url, self._breakers = database_url, {}
        self.periods = 1

    def __enter__(self):
        with ExitStack() as self._exits:
            self._start()
            self._exits = self._exits.pop_all()
        return self

    def __exit__(self, *_):
        self._exits.close()

    def _start(self):
        self._inbox = Stub(lambda request: (200, b""))
        self._exits.callback(self._inbox.stop)
        url = self._database_url
        system = stack.Stack(
            mode="unguarded",  # so that only Paycycle keeps a period from being charged twice
            worker=False,
            tron_block_seconds=2,
            signer_poll_seconds=0.2,
            signer_chains={"evm": {"rpc_timeout_seconds": 2}},
            database_url=url if url.startswith("sqlite") else self._route("database", url),
            route=lambda name, url: self._route(name, url) if name in ROUTES.values() else url,
            merchant_env={
                "MERCHANT_ALERT_URLS": f"json://127.0.0.1:{self._inbox.port}?rto=30",
                "MERCHANT_BILL_SECONDS": "0.4",
                "MERCHANT_SIGNER_TIMEOUT": "3",
            },
        )
        with patch.object(stack, "Service", hurried):
            self.stack = self._exits.enter_context(system)
        self._start_worker()
        self._exits.callback(lambda: self._worker.kill())
        self._database = Database(url.replace("postgresql:", "postgresql+psycopg:"))
        self._exits.callback(self._database.close)
        self._shop = Shop(system)
        plan = self._shop.create_plan("evm", "5", interval_unit="day")
        for number in range(CUSTOMERS):
            self._shop.subscribe(plan, f"payer {number}")
        wait_until(lambda: self.books().payments == CUSTOMERS)

    def _route(self, name, url):
        self._breakers[name] = self._exits.enter_context(closing(Breaker(url)))
        return self._breakers[name].url

    def _start_worker(self):
        command = self.stack.merchant._command("worker")
        self._worker = Child(command, self.stack.directory / "worker.log")

    # What a merchant sees

    def problems(self, service="merchant"):
        reply = requests.get(f"{getattr(self.stack, service).url}/healthz/billing", timeout=60)
        assert reply.status_code == (503 if reply.json()["problems"] else 200)
        return reply.json()["problems"]

    def messages(self):
        return [request.values for request in self._inbox.requests]

    def unresolved(self):
        """The causes that a message has told of, and no later one has called resolved."""
        causes = set()
        for message in self.messages():
            kind = re.search(r"\((\w+)\)$", message["title"])[1]
            lines = message["message"].partition("\n\n")[0].splitlines()
            told = {f"{kind}: {line}" for line in lines}
            causes = causes | told if message["type"] == "failure" else causes - told
        return list(causes)

    def is_quiet(self):
        if self.unresolved() or self.problems() or self.problems("signer"):
            return False
        with self._database.read() as tx:
            outboxes = (controls.get(tx, LEDGER) or {}).get("outboxes", {})
        return not any(outbox["owed"] for outbox in outboxes.values())

    def wait_until(self, condition):
        try:
            wait_until(condition, 90, pause=0.25)
        except AssertionError as error:
            logs = [last_lines(path) for path in self.stack.directory.glob("*.log")]
            error.add_note("\n".join(map(str, [self.problems(), self.unresolved(), *logs])))
            raise

    def books(self):
        return self._shop.books("evm")

    def let_a_period_pass(self):
        self.stack.advance(DAY)
        self.periods += 1

    # Faults

    def broken(self, part, fault):
        if breaker := self._breakers.get(ROUTES.get(part, part)):
            return breaker.broken(fault)
        return getattr(self, f"_{part}_{fault}")()

    @contextmanager
    def _worker_refusing(self):
        self._worker.kill()
        try:
            yield
        finally:
            self._start_worker()

    @contextmanager
    def _worker_hanging(self):
        os.kill(self._worker.pid, signal.SIGSTOP)
        try:
            yield
        finally:
            os.kill(self._worker.pid, signal.SIGCONT)

    @contextmanager
    def _worker_nonsense(self):
        """Its billing job meets a value that it cannot understand, and raises."""
        with self._database.write() as tx:
            controls.put(tx, controls.HOLD, {"nonsense": True})
        try:
            yield
        finally:
            with self._database.write() as tx:
                controls.put(tx, controls.HOLD, None)

    def _clock_refusing(self):
        """As after a start with no time source: it begins again in the past."""
        return self._clock_set_to(f"-{20 * 365 * DAY}")

    def _clock_hanging(self):
        return self._clock_set_to(f"={time.time() - 600}")

    def _clock_nonsense(self):
        return self._clock_set_to(f"+{365 * DAY}")

    @contextmanager
    def _clock_set_to(self, setting):
        path = self.stack.directory / "host-clock"
        path.with_suffix(".draft").write_text(setting)
        path.with_suffix(".draft").replace(path)
        try:
            yield
        finally:
            path.unlink()

    @property
    def _file(self):
        return Path(sa.make_url(self._database_url).database)

    @contextmanager
    def _disk_refusing(self):
        filler = self._file.with_name("filler")
        with filler.open("wb", buffering=0) as file, suppress(OSError):
            while True:
                file.write(bytes(1 << 16))
        try:
            yield
        finally:
            filler.unlink()

    def _disk_hanging(self):
        """A write that never ends. No file system that a test can mount will stall on demand."""
        return self._database.write()

    @contextmanager
    def _disk_nonsense(self):
        """The file reads as other bytes than were written."""
        with (
            self._file.open("r+b", buffering=0) as file,
            closing(sqlite3.connect(self._file, timeout=60, isolation_level=None)) as connection,
        ):
            connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            connection.execute("BEGIN IMMEDIATE")
            connection.execute("PRAGMA user_version = 1")  # makes the others drop their caches
            written = file.read()
            os.pwrite(file.fileno(), b"?" * len(written), 0)
            connection.execute("COMMIT")
            try:
                yield
            finally:
                os.pwrite(file.fileno(), written, 0)
