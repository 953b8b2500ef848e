"""One customer's merchant, reached only through the API, callbacks and the worker."""

import sqlite3
from contextlib import closing, contextmanager
from copy import deepcopy

from tests.merchant.world import World


class ApiShop:
    longest_skip = 90  # in days, since each renewal takes a real billing run

    def __init__(self, path):
        self.world, self.path = World(f"sqlite:///{path}"), path
        self.clock, self.gateway = self.world.clock, self.world.gateway
        self.gateway.guarded = True
        self.customer_id = self.world.post("/customers")["id"]
        self._products, self._last_event = {}, ""

    def close(self):
        self.world.close()

    def add_plan(self, product, **terms):
        if product not in self._products:
            self._products[product] = self.world.post("/products", name=product)["id"]
        return self.world.plan(product_id=self._products[product], **terms)

    def subscribe(self, plan):
        return self.world.link(plan, customer_id=self.customer_id)["id"]

    def ask(self, id, action, **body):
        """False if the present state forbids it."""
        reply = self.world.request("POST", f"/subscriptions/{id}/{action}", body)
        assert reply.status_code in (200, 201, 409), reply.text
        return reply.status_code != 409

    def deliver(self, callback):
        self.world.deliver(callback)

    def run(self, job):
        self.world.run(job)

    def bill(self, failure):
        """Charge what is due, or fail to. Returns each gateway ID with its transaction."""
        signer, sent = self.world.signer, []
        self.world.run("timeline", "bill")
        for batch in list(signer.pending):
            signer.finish(batch, failures=dict.fromkeys(self.gateway.rows, failure))
            sent += [(item["subscriptionId"], batch["txHash"]) for item in batch["items"]]
        return sent

    def subscriptions(self):
        return self.world.history("subscriptions")

    def payments(self):
        """The latest few."""
        return self.world.get("/payments")["data"][::-1]

    def entitlements(self):
        return self.world.entitlements({"customer_id": self.customer_id})

    def new_events(self):
        events = self.world.get("/events", limit=60)["data"]
        new = [event for event in events if event["id"] > self._last_event]
        assert len(new) < 60
        self._last_event = events[0]["id"]
        return new

    def alerts(self):
        return set(self.world.alerts())

    @contextmanager
    def undone_afterwards(self):
        signer = self.world.signer
        batches = deepcopy(signer.batches)
        live, copy = sqlite3.connect(self.path), sqlite3.connect(":memory:")
        with closing(live), closing(copy):
            live.backup(copy)
            yield
            copy.backup(live)
        signer.batches = batches
