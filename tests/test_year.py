"""One subscription's year, through real processes, on a contract that never refuses a charge."""

import json
from datetime import datetime
from decimal import Decimal
from itertools import pairwise

from sandbox.shop import Shop
from sandbox.stack import Stack
from sandbox.units import DAY
from tests.tools import wait_until


class Subscriber:
    def __init__(self, stack, plan):
        self.stack, self.shop = stack, Shop(stack)
        self.id = self.shop.subscribe(plan, "wallet-1")["id"]
        self.shop.settle()

    def read(self):
        return self.shop.get(f"/subscriptions/{self.id}")

    def act(self, action, **body):
        return self.shop.post(f"/subscriptions/{self.id}/{action}", **body)

    def history(self, kind):
        return self.shop.list_all(f"/{kind}", subscription_id=self.id)[::-1]

    def go_to(self, field, days_later=0):
        """Move to just after the time in this field, and let billing settle."""
        # The contract counts 30 days from each charge, so after February it is due later than we.
        rows = [row for row in self.stack.gateway.subscriptions.values() if row.next_pay_time]
        on_chain = rows[-1].next_pay_time if field == "next_payment_at" else 0
        time = max(int(datetime.fromisoformat(self.read()[field]).timestamp()), on_chain)
        self.stack.advance(time - self.stack.clock.now() + days_later * DAY + 60)
        self.shop.settle()

    def state(self):
        now = self.read()
        access = self.shop.get(f"/customers/{now['customer_id']}/entitlements")["has_access"]
        return now["status"], access, len(self.history("payments"))


def test_a_year_from_trial_to_revocation_leaves_books_that_equal_the_chain():
    with Stack(mode="unguarded") as stack:
        shop, start = Shop(stack), stack.clock.now()
        basic, pro = shop.create_plan("evm", "10", trial_days=14), shop.create_plan("evm", "25")
        subscriber = Subscriber(stack, basic)
        assert subscriber.state() == ("trialing", True, 0)

        for payments in (1, 2, 3):
            subscriber.go_to("next_payment_at")
            assert subscriber.state() == ("active", True, payments)

        shop.set_balance("evm", "wallet-1", "0")
        subscriber.go_to("next_payment_at")
        assert subscriber.state() == ("past_due", True, 3)
        assert subscriber.read()["failure"] == "balance"
        subscriber.go_to("next_retry_at")
        subscriber.go_to("next_retry_at")
        assert subscriber.state() == ("past_due", False, 3)  # grace is over
        shop.set_balance("evm", "wallet-1", "500")
        subscriber.go_to("next_retry_at")
        assert subscriber.state() == ("active", True, 4)

        subscriber.act("pause")
        subscriber.go_to("paid_through", days_later=45)
        assert subscriber.state() == ("paused", False, 4)
        subscriber.act("resume")
        shop.settle()
        assert subscriber.state() == ("active", True, 5)  # once, and not for the months away

        upgrade = subscriber.act("items", plan_id=pro["id"], retain_renewal_time=True)
        shop.confirm(upgrade["payment_url"], "wallet-1")
        wait_until(lambda: subscriber.read()["plan_id"] == pro["id"])
        assert subscriber.state() == ("active", True, 5)
        for _ in range(3):
            subscriber.go_to("next_payment_at")

        subscriber.act("cancel")
        assert subscriber.state() == ("cancelled", True, 8)
        subscriber.act("reactivate")
        for _ in range(2):
            subscriber.go_to("next_payment_at")
        assert subscriber.state() == ("active", True, 10)

        shop.confirm(subscriber.act("unsubscribe_link")["url"])
        shop.settle()
        assert subscriber.state() == ("cancelled", True, 10)
        subscriber.go_to("effective_end", days_later=10)
        wait_until(lambda: subscriber.state() == ("expired", False, 10))

        assert stack.clock.now() - start > 365 * DAY
        books = shop.books("evm")
        assert (books.agree, books.on_chain) == (True, (5 * 10 + 5 * 25) * 10**6)
        paid = [each for each in subscriber.history("payment_intents") if each["tx_hash"]]
        assert all(a["period"]["end"] <= b["period"]["start"] for a, b in pairwise(paid))
        told = [event["type"] for event in subscriber.history("events")]
        assert (told.count("subscription.activated"), told.count("subscription.renewed")) == (1, 9)

        stack.merchant.run("run-once")  # the worker asks for fees only every half minute
        rows = stack.merchant.run("export", "payments", "--format", "jsonl").stdout.splitlines()
        assert [0 < Decimal(json.loads(row)["signer_fee"]) < 1 for row in rows] == [True] * 10
