"""A merchant with a customer in every situation. The recorder builds it, and tests carry it on."""

import json
import logging
from itertools import count
from unittest.mock import patch

from click.testing import CliRunner

from merchant.cli import main
from tests.merchant.stubs import DAY
from tests.merchant.world import key_of

# What the gateway pulls, by its plan ID. Plans 7 and 8 are not priced so at the merchant.
PRICES = {1: 29.99, 2: 99, 3: 29.99, 4: 300, 5: 49, 6: 5, 7: 45, 8: 25, 9: 10, 10: 29.99}


class Business:
    """`stories` holds the ID of each subscription, under a name that says what became of it."""

    def __init__(self, world):
        self.world, self.stories, self.failures = world, {}, {}

    def outside(self):
        """All that is not in the merchant's database, as JSON."""
        world = self.world
        return {
            "now": world.clock.time,
            "stories": self.stories,
            "failures": list(self.failures.items()),
            "gateway_rows": list(world.gateway.rows.values()),
            "gateway_charges": world.gateway.charges,
            "signer_batches": world.signer.batches,
        }

    @classmethod
    def resume(cls, world, outside):
        business = cls(world)
        business.stories, business.failures = outside["stories"], dict(outside["failures"])
        world.clock.time = outside["now"]
        gateway, signer = world.gateway, world.signer
        gateway.rows = {row["subscriptionId"]: row for row in outside["gateway_rows"]}
        gateway.charges, gateway._ids = outside["gateway_charges"], count(max(gateway.rows) + 1)
        signer.batches = outside["signer_batches"]
        signer.pending = [each for each in signer.batches.values() if each["state"] == "pending"]
        return business

    def __getitem__(self, story):
        return self.world.get(f"/subscriptions/{self.stories[story]}")

    def land(self):
        """Mine what the signer has sent, and return the gateway's callbacks."""
        gateway, signer, callbacks = self.world.gateway, self.world.signer, []
        for batch in list(signer.pending):
            signer.finish(batch, failures=self.failures)
            for item in batch["items"]:
                id, tx_hash = item["subscriptionId"], batch["txHash"]
                if item["reason"]:
                    callbacks.append(gateway.decline(id, tx_hash, item["reason"]))
                else:
                    amount = round(PRICES[gateway.rows[id]["planId"]] * 10**6)
                    callbacks.append(gateway.charge(id, tx_hash, amount))
        return callbacks

    def collect(self):
        self.world.run("timeline", "bill")
        self.world.deliver(*self.land())
        self.world.run("tracking")

    def pass_days(self, days):
        for _ in range(days):
            self.world.clock.time += DAY
            self.collect()

    def shown(self):
        """All that the API shows, by path."""
        world = self.world
        lists = ["products", "plans", "customers", "subscriptions", "payment_intents", "payments"]
        paths = [f"/{name}" for name in (*lists, "events", "webhook_endpoints")]
        paths += [f"{paths[-1]}/{each['id']}/deliveries" for each in world.get(paths[-1])["data"]]
        shown = {path: {row["id"]: row for row in self._rows(path)} for path in paths}
        for story in self.stories:
            shown[story] = {
                "subscription": self[story],
                "entitlements": world.entitlements(self[story]),
            }
        return shown

    def command(self, *arguments):
        """Run `paycycle-merchant` with the world's settings and clock, and return its output."""
        root = logging.getLogger()  # a command points it at a stream that is closed afterwards
        with (
            patch("merchant.context.SystemClock", lambda: self.world.clock),
            patch.object(root, "handlers", []),
            patch.object(root, "level", root.level),
        ):
            result = CliRunner().invoke(main, arguments, env=self.world.env, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    def printed(self):
        """What the operator's commands print for programs."""
        printed = {
            name: json.loads(self.command(*name.split(), "--json"))
            for name in ("billing status", "batches list", "callbacks list", "alerts list")
        }
        printed["alerts list"] = {
            f"{each['kind']} {each['subject']}": each | {"remedy": bool(each["remedy"])}
            for each in printed["alerts list"]
        }
        for name in ("subscriptions", "payments"):
            lines = self.command("export", name, "--format", "jsonl").splitlines()
            printed[f"export {name}"] = {row["id"]: row for row in map(json.loads, lines)}
        return printed

    def _rows(self, path):
        page = self.world.get(path, limit=1000)
        assert not page["has_more"]
        return page["data"]

    def carry_on(self):
        """Settle what is in flight, bill for five more weeks, and say how each story stands."""
        self.world.deliver(*self.land())
        self.world.run("tracking", "reconcile")
        self.world.deliver(self.world.gateway.approve(key_of(self["link open"])))
        del self.failures[key_of(self["past due, then tops up"])]
        self.collect()
        self.pass_days(35)
        return {story: self._standing(self[story]) for story in self.stories}

    def _standing(self, subscription):
        entitlements = self.world.entitlements(subscription)
        payments = self.world.history("payments", subscription)
        return {
            "status": subscription["status"],
            "plan_id": subscription["plan_id"],
            "paid_through": subscription["paid_through"],
            "next_payment_at": subscription["next_payment_at"],
            "payments": [f"{each['amount']} on {each['created_at'][:10]}" for each in payments],
            "has_access": entitlements["has_access"],
            "features": entitlements["features"],
        }
