"""A released merchant works with today's signer, and today's merchant with a released signer.

Both are real processes, and the released one runs the release's own code.
"""

import json
import sqlite3
from collections import Counter
from contextlib import ExitStack, closing

import pytest

from merchant.storage.migrate import REVISIONS
from sandbox.errors import SandboxError
from sandbox.shop import Shop
from sandbox.stack import Stack
from sandbox.units import DAY
from scripts.chaos_run.proxy import Call, Proxy, Reply
from signer.schema import KNOWN
from tests.tools import wait_until

FAMILIES = ("evm", "tvm")
WALLETS = ("a", "b", "c")


class Installation:
    """The release on a contract that charges whenever it is asked, with two chains' customers."""

    def __init__(self, exits, code):
        self.proxies = {name: exits.enter_context(closing(Proxy())) for name in ("signer", "evm")}
        self.stack = exits.enter_context(
            Stack(
                mode="unguarded",
                sources={"merchant": code, "signer": code},
                signer_chains={family: {"batch_size": 2} for family in FAMILIES},
                route=self._route,
            )
        )
        self.shop = Shop(self.stack)
        self.plans = {each: self.shop.create_plan(each, "5") for each in FAMILIES}

    def subscribe(self, family, wallet):
        id = self.shop.subscribe(self.plans[family], wallet)["id"]
        self.stack.tron.node.produce(self.stack.tron_solid_depth)  # even while blocks are held
        return id

    def upgrade(self, name):
        service = getattr(self.stack, name)
        service.stop()
        service.source = None
        service.start()

    def upgraded(self):
        """The services that have migrated their data, and so run today's code."""
        with closing(sqlite3.connect(self.stack.directory / "merchant.db")) as database:
            [(revision,)] = database.execute("SELECT * FROM alembic_version")
        with closing(sqlite3.connect(self.stack.directory / "signer.db")) as journal:
            applied = {name for (name,) in journal.execute("SELECT name FROM _sqlite_migrations")}
        signs = {"merchant": revision == REVISIONS[-1], "signer": applied == KNOWN}
        return {name for name, is_new in signs.items() if is_new}

    def next_month(self):
        self.stack.advance(31 * DAY)
        self.settle()

    def settle(self):
        self.shop.settle()
        wait_until(lambda: not self.attempts("claimed", "sent", "mined", "unknown"))

    def charges(self):
        return [self.shop.books(family).charges for family in FAMILIES]

    def attempts(self, *statuses):
        intents = self.shop.list_all("/payment_intents")
        return [row for each in intents for row in each["attempts"] if row["status"] in statuses]

    def _route(self, name, url):
        if name not in self.proxies:
            return url
        self.proxies[name].upstream = url
        return self.proxies[name].url


@pytest.fixture
def installation(released_code):
    with ExitStack() as exits:
        yield Installation(exits, released_code)


def lose_one_request_and_one_reply(seen):
    def rule(call):
        if not call.target.endswith("/signSubscription"):
            reply = call.forward()
            seen[call.method, reply and reply.status] += 1
            return reply
        if not seen["request lost"]:
            seen["request lost"] += 1
            return None
        reply = call.forward()
        seen[call.method, reply.status] += 1
        if reply.status == 200 and not seen["reply lost"]:
            seen["reply lost"] += 1
            return None
        return reply

    return rule


@pytest.mark.parametrize(("first", "second"), [("merchant", "signer"), ("signer", "merchant")])
def test_services_are_upgraded_one_at_a_time_with_charges_in_flight(
    installation, released_code, first, second
):
    stack, shop, tron = installation.stack, installation.shop, installation.stack.tron.node
    tron.hold()
    ids = {(f, wallet): installation.subscribe(f, wallet) for f in FAMILIES for wallet in WALLETS}
    wait_until(lambda: tron.pool)
    assert installation.upgraded() == set()
    installation.upgrade(first)
    assert installation.upgraded() == {first}
    tron.release()
    installation.settle()
    assert installation.charges() == [3, 3]

    seen = Counter()
    installation.proxies["signer"].rule = lose_one_request_and_one_reply(seen)
    installation.next_month()
    installation.proxies["signer"].rule = Call.forward
    assert installation.charges() == [6, 6]
    # A batch that was too large, a void that came in time, and one that came too late.
    assert {("POST", 413), ("DELETE", 200), ("DELETE", 409)} <= seen.keys()

    for family in FAMILIES:
        shop.set_balance(family, "a", "0")
    installation.next_month()
    assert installation.charges() == [8, 8]
    assert [each["fault"] for each in installation.attempts("failed")] == ["balance"] * 2
    statuses = {key: shop.get(f"/subscriptions/{id}")["status"] for key, id in ids.items()}
    assert statuses == {key: "past_due" if key[1] == "a" else "active" for key in ids}

    for family in FAMILIES:
        shop.set_balance(family, "a", "100")
    tron.hold()
    stack.advance(DAY)
    wait_until(lambda: tron.pool)
    installation.upgrade(second)
    assert installation.upgraded() == {first, second}
    tron.release()
    installation.settle()
    assert installation.charges() == [9, 9]

    service = getattr(stack, first)
    service.stop()
    service.source = released_code
    with pytest.raises(SandboxError, match="newer"):
        service.start()


def test_todays_merchant_withdraws_a_cancelled_charge_from_a_released_signer(installation):
    def refuse_the_charge(call):
        request = json.loads(call.body)
        sends = request["method"] == "eth_sendRawTransaction"
        refused = sends and contract in request["params"][0]
        return Reply(503, "text/plain", b"") if refused else call.forward()

    contract = installation.stack.networks["evm"].billing.address.hex()
    installation.upgrade("merchant")
    installation.proxies["evm"].rule = refuse_the_charge
    id = installation.subscribe("evm", "a")
    wait_until(lambda: installation.attempts("sent"))
    installation.shop.post(f"/subscriptions/{id}/cancel")
    wait_until(lambda: not installation.attempts("sent"))

    installation.proxies["evm"].rule = Call.forward
    installation.subscribe("evm", "b")
    installation.settle()
    assert installation.charges() == [1, 0]
    assert installation.shop.list_all("/payments", subscription_id=id) == []


def test_a_released_merchant_holds_a_batch_that_todays_signer_was_told_to_forget(installation):
    signer, tron = installation.stack.signer, installation.stack.tron.node
    installation.upgrade("signer")
    tron.hold()
    installation.subscribe("tvm", "a")
    [attempt] = wait_until(lambda: installation.attempts("sent"))
    done = signer.run("forget", attempt["request_id"], "--url", signer.url)
    assert done.returncode == 0, done.stderr
    wait_until(lambda: installation.attempts("unknown"))

    tron.release()
    installation.settle()
    assert installation.charges() == [0, 1]
