"""A merchant in this process, between the stubs, on a clock that only the test moves."""

import json
import time
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime

import pytest

from merchant import views
from merchant.app import create_app
from merchant.context import Context
from merchant.jobs.worker import Worker
from merchant.rules.alerts import Alert, AlertKind
from merchant.settings import Settings
from merchant.storage import accounts
from tests.merchant import stubs
from tests.merchant.stubs import DAY

on_both_databases = pytest.mark.parametrize("backend", ["sqlite", "postgres"])

API_TOKEN = "t" * 32
PLAN = {
    "name": "Pro",
    "gateway_plan_id": 7,
    "chain_id": 139,
    "chain_family": "evm",
    "amount": "29.99",
    "currency": "USDT",
    "decimals": 6,
    "interval_unit": "month",
}


def at(text):
    return int(datetime.fromisoformat(text if "T" in text else f"{text}T00:00Z").timestamp())


def key_of(subscription):
    return int(subscription["authorization"]["gateway_subscription_id"])


class ManualClock:
    def __init__(self):
        self.time = at("2027-01-15")

    def now(self):
        return self.time


class World:
    """`env` holds the settings, so that a test can also start real processes with them."""

    def __init__(self, database_url, **env):
        self.clock = ManualClock()
        self.gateway, self.signer = stubs.Gateway(self.clock), stubs.Signer()
        self.env = {
            "PAY_ENV": "sandbox",
            "PAY_API_URL": f"{self.gateway.url}/api/mer",
            "PAY_PAGE_URL": "https://pay.example",
            "MER_API_KEY": stubs.API_KEY,
            "MER_API_SECRET": stubs.API_SECRET,
            "MERCHANT_PUBLIC_URL": "http://localhost",
            "MERCHANT_API_TOKEN": API_TOKEN,
            "MERCHANT_SECRET_KEY": "k" * 32,
            "MERCHANT_DATABASE_URL": database_url,
            "SIGNER_URL": self.signer.url,
            "SIGNER_SECRET": stubs.SIGNER_SECRET,
        }
        self.context = None
        self.restart(**env)

    def restart(self, **env):
        """Start the merchant afresh on the same database, with these settings changed."""
        if self.context:
            self.context.close()
        self.env |= env
        self.context = replace(Context.open(Settings.model_validate(self.env)), clock=self.clock)
        self.context.gateway.retry_delays = (0, 0)
        self.app = create_app(self.context)

    def close(self):
        self.context.close()
        self.gateway.stop()
        self.signer.stop()

    @contextmanager
    def without_table(self, name):
        def rename(old, new):
            with self.context.database.write() as tx:
                tx.connection.exec_driver_sql(f"ALTER TABLE {old} RENAME TO {new}")

        rename(name, "elsewhere")
        try:
            yield
        finally:
            rename("elsewhere", name)

    # The merchant's backend

    def request(self, method, path, body=None, headers=None, **options):
        headers = {"Authorization": f"Bearer {API_TOKEN}", **(headers or {})}
        options = options if body is None else {"json": body, **options}
        return self.app.test_client().open(f"/v1{path}", method=method, headers=headers, **options)

    def call(self, method, path, body=None, **options):
        response = self.request(method, path, body, **options)
        assert response.status_code < 300, response.text
        return response.json

    def get(self, path, **query):
        return self.call("GET", path, query_string=query)

    def post(self, path, **body):
        return self.call("POST", path, body)

    def act(self, subscription, action, **body):
        return self.post(f"/subscriptions/{subscription['id']}/{action}", **body)

    def refusal(self, subscription, action, **body):
        response = self.request("POST", f"/subscriptions/{subscription['id']}/{action}", body)
        return response.status_code, response.json["error"]["code"]

    def plan(self, **fields):
        return self.post("/plans", **{k: v for k, v in (PLAN | fields).items() if v is not None})

    def link(self, plan=None, **fields):
        """A pending subscription."""
        if "payer_info" not in fields and "customer_id" not in fields:
            fields["customer_id"] = self.post("/customers")["id"]
        return self.post("/subscriptions", plan_id=(plan or self.plan())["id"], **fields)

    def approved(self, plan=None, **fields):
        subscription = self.link(plan, **fields)
        self.deliver(self.gateway.approve(key_of(subscription)))
        return self.read(subscription)

    def active(self, plan=None, **fields):
        """A subscription whose first payment has settled."""
        subscription = self.approved(plan, **fields)
        self.collect()
        return self.read(subscription)

    def read(self, subscription):
        return self.get(f"/subscriptions/{subscription['id']}")

    def status(self, subscription):
        return self.read(subscription)["status"]

    def entitlements(self, subscription):
        """The call reads only a part of each account, so it is checked against the whole."""
        id = subscription["customer_id"]
        reply = self.get(f"/customers/{id}/entitlements")
        with self.context.database.read() as tx:
            whole = accounts.of_customer(tx, id, self.context.clock.now())
        assert reply == views.entitlements(whole).model_dump(mode="json")
        return reply

    def history(self, kind, subscription=None, **query):
        """Payments, payment intents or events, oldest first."""
        query |= {"subscription_id": subscription["id"]} if subscription else {}
        return self.get(f"/{kind}", limit=1000, **query)["data"][::-1]

    def events(self, subscription):
        return [event["type"] for event in self.history("events", subscription)]

    def alerts(self):
        with self.context.database.read() as tx:
            return {alert.kind: alert for alert in tx.find(Alert)}

    # The gateway, the worker and the chain

    def callback(self, content, path="/callbacks/payprotocol", age=0, secret=stubs.API_SECRET):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        timestamp = str(int(time.time()) - age)
        headers = {
            "X-PAY-KEY": stubs.API_KEY,
            "X-PAY-TIMESTAMP": timestamp,
            "X-PAY-SIGN": stubs.signature(secret, timestamp, "POST", path, body),
        }
        return self.app.test_client().post("/callbacks/payprotocol", data=body, headers=headers)

    def deliver(self, *callbacks):
        for content in callbacks:
            assert self.callback(content).text == "success"
        self.run("callbacks")

    def run(self, *names):
        """One pass of the named jobs, or of all. Returns their problems; a crash fails the test."""
        worker = Worker(self.context)
        worker.jobs = [job for job in worker.jobs if not names or job.name in names]
        problems = worker.run_once()
        assert not {AlertKind.JOB_FAILED, AlertKind.RECORD_SET_ASIDE} & self.alerts().keys()
        return problems

    def land(self, failures=None, amount=stubs.PRICE):
        """Mine what the signer has sent, and return the callbacks without delivering them."""
        callbacks = []
        for batch in list(self.signer.pending):
            self.signer.finish(batch, failures=failures)
            for item in batch["items"]:
                id, reason = item["subscriptionId"], item["reason"]
                if reason is None:
                    callbacks.append(self.gateway.charge(id, batch["txHash"], amount))
                else:
                    callbacks.append(self.gateway.decline(id, batch["txHash"], reason))
        return callbacks

    def collect(self, failures=None, amount=stubs.PRICE):
        """Bill what is due, mine it, and settle it."""
        self.run("timeline", "bill")
        self.deliver(*self.land(failures, amount))
        self.run("tracking")

    def wait(self, days=0, seconds=0):
        self.clock.time += days * DAY + seconds
        self.run("timeline")

    def go_to(self, text):
        self.wait(seconds=at(text) - self.clock.time)
