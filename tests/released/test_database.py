"""A released database or backup opens whole, and billing goes on from it as it would have."""

import sqlite3
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import sqlalchemy as sa
from standardwebhooks import Webhook

from merchant.receipts.links import receipt_url
from merchant.rules.alerts import AlertKind
from merchant.rules.records import Grant, Subscription
from merchant.storage.migrate import REVISIONS
from merchant.storage.tables import subscriptions
from tests.merchant import stubs
from tests.merchant.mail.post import SELLER
from tests.merchant.mail.server import MailServer
from tests.merchant.staff.test_erasure import dump
from tests.merchant.web.visitor import Visitor
from tests.merchant.world import World, at, on_both_databases
from tests.released import crowd
from tests.released.business import Business
from tests.released.files import differences, read, read_json

# Results that a release got wrong, as the start of a path in what it showed, each with the reason.
CORRECTED = {}
# The same for how each story stands five weeks later.
CORRECTED_LATER = {
    "/failing through our fault/": "it alone fails while others on its chain pay, so it is dunned",
}


def unexplained(then, now, corrected):
    return [line for line in differences(then, now) if not line.startswith(tuple(corrected))]


@pytest.fixture
def new_database(request):
    def make(backend):
        if backend == "postgres":
            return request.getfixturevalue("postgres").new_database()
        return "sqlite:///merchant.db"

    return make


@pytest.fixture
def resume():
    """Starts today's merchant on a database, between a gateway and a signer as they were left."""
    with ExitStack() as stack:

        def start(folder, url):
            world = stack.enter_context(closing(World(url)))
            return Business.resume(world, read_json(folder / "outside.json.gz"))

        yield start


@pytest.fixture
def upgraded(release, new_database, resume):
    def open_database(backend, prepare=lambda url: None):
        url = new_database(backend)
        prepare(crowd.install(release, url))
        return resume(release / backend, url)

    return open_database


@on_both_databases
def test_api_and_commands_show_what_the_release_showed(release, upgraded, backend):
    business = upgraded(backend)
    shown, printed = (read_json(release / backend / f"{n}.json.gz") for n in ("shown", "printed"))
    assert unexplained(shown, business.shown(), CORRECTED) == []
    assert unexplained(printed, business.printed(), CORRECTED) == []


@pytest.mark.slow
@on_both_databases
def test_billing_goes_on_as_it_would_have(release, upgraded, backend):
    business = upgraded(backend)
    later = read_json(release / backend / "carried-on.json.gz")
    assert unexplained(later, business.carry_on(), CORRECTED_LATER) == []
    assert len(business.world.history("payments")) == len(business.world.gateway.charges)


@pytest.mark.slow
@on_both_databases
def test_backup_restores_on_hold_and_billing_goes_on(release, new_database, resume, backend):
    folder = release / "sqlite"
    Path("backup.db").write_bytes(read(folder / "backup.gz"))
    business = resume(folder, new_database(backend))
    world = business.world
    world.context.database.close()
    business.command("restore", "backup.db")
    world.restart()
    assert Path("backup.db").read_bytes() == read(folder / "backup.gz")
    shown = read_json(folder / "shown.json.gz")
    kept = {path: shown[path] for path in ("/plans", "/customers", "/payments", "/events")}
    assert unexplained(kept, business.shown(), CORRECTED) == []

    sent = len(world.signer.sent)
    business.collect()
    assert len(world.signer.sent) == sent
    business.command("billing", "release", "--yes")
    later = read_json(folder / "carried-on.json.gz")
    assert unexplained(later, business.carry_on(), CORRECTED_LATER) == []
    assert len(world.history("payments")) == len(world.gateway.charges)


def test_released_payments_get_receipts_in_order_and_nobody_is_mailed(upgraded):
    world = upgraded("sqlite").world
    for customer in world.history("customers"):
        world.call("PATCH", f"/customers/{customer['id']}", {"email": "payer@example.com"})
    with MailServer() as server:
        world.restart(**SELLER, MERCHANT_SMTP_URL=f"smtp://127.0.0.1:{server.port}")
        world.run("timeline", "receipts", "mail")
    assert server.received == []
    payments = sorted(world.history("payments"), key=lambda each: each["created_at"])
    assert len(payments) > 10
    for number, payment in enumerate(payments, 1):
        page = Visitor(world.app).open(receipt_url(world.context.settings, payment["id"]))
        assert page.section("receipt").startswith(f"Receipt {number} ")
        assert f"Total paid {payment['amount']} " in page.section("receipt")


def test_database_moves_to_postgres(release, upgraded, new_database):
    business, url = upgraded("sqlite"), new_database("postgres")
    business.world.context.database.close()
    business.command("move-to-postgres", url)
    business.world.restart(MERCHANT_DATABASE_URL=url)
    shown = read_json(release / "sqlite/shown.json.gz")
    assert unexplained(shown, business.shown(), CORRECTED) == []


def test_database_is_migrated_to_the_newest_revision(upgraded):
    upgraded("sqlite")
    with closing(sqlite3.connect("merchant.db")) as database:
        assert database.execute("SELECT * FROM alembic_version").fetchall() == [(REVISIONS[-1],)]
        assert database.execute("PRAGMA foreign_key_check").fetchall() == []


@on_both_databases
def test_every_subscription_of_a_large_database_gets_its_grants(upgraded, backend):
    totals = []
    world = upgraded(backend, lambda url: totals.append(crowd.multiply(url, 5100))).world
    with world.context.database.read() as tx:
        originals = len(tx.find(Subscription, ~subscriptions.c.id.contains(".")))
        alike = Counter(
            (each.subscription_id.partition(".")[0], each.start, each.end, each.plan_id, each.value)
            for each in tx.find(Grant)
        )
    assert set(alike.values()) == {totals[0] // originals}


def test_periods_that_were_paid_ahead_keep_their_own_quotas(release, upgraded):
    id = read_json(release / "sqlite/outside.json.gz")["stories"]["quota used up"]

    def pay_ahead(url):
        with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
            statement = "UPDATE subscriptions SET paid_through = ?1, due_at = ?1 WHERE id = ?2"
            connection.exec_driver_sql(statement, (at("2027-05-10"), id))

    business, seen = upgraded("sqlite", pay_ahead), []
    for date in ("2027-03-09", "2027-03-10", "2027-04-10"):
        business.world.go_to(date)
        now = business["quota used up"]
        seen.append((now["current_period"]["end"][:10], now["quota"]["remaining"]))
        assert now["access"]["until"] == "2027-05-10T00:00:00Z"
    assert seen == [("2027-03-10", 0), ("2027-04-10", 100), ("2027-05-10", 100)]


@on_both_databases
def test_overpaid_plan_bills_on_and_an_underpaid_one_can_be_settled(upgraded, backend):
    business = upgraded(backend)
    world = business.world
    assert world.alerts()[AlertKind.PRICE_MISMATCH].subject == business.stories["underpaid"]
    world.post("/plans/underpaid/accept_price", amount="45")
    assert business["underpaid"]["access"]["granted"]

    world.go_to("2027-03-15")
    business.collect()
    assert world.alerts()[AlertKind.PRICE_MISMATCH].subject == "overpaid"
    assert business["overpaid"]["next_payment_at"] == "2027-04-15T00:00:00Z"
    world.post("/plans/overpaid/accept_price", amount="25")
    assert AlertKind.PRICE_MISMATCH not in world.alerts()


def test_backend_is_told_when_access_from_before_the_upgrade_ends(upgraded):
    business = upgraded("sqlite")
    world, stories = business.world, business.stories
    had_access = {story for story in stories if business[story]["access"]["granted"]}
    for date in ("2027-02-22", "2027-03-11", "2027-03-31"):
        world.go_to(date)
        ended = {e["data"]["id"] for e in world.history("events", type="subscription.access_ended")}
        lost = {stories[story] for story in had_access if not business[story]["access"]["granted"]}
        assert set() < lost == ended & {stories[story] for story in had_access}


def test_links_and_idempotency_keys_that_were_given_out_still_work(release, upgraded):
    world, outside = upgraded("sqlite").world, read_json(release / "sqlite/outside.json.gz")
    page = world.app.test_client().get(urlsplit(outside["portal_url"]).path)
    assert (page.status_code, "29.99" in page.text) == (200, True)
    reply = world.request("POST", "/customers", **outside["idempotent"]["request"])
    assert reply.headers["Idempotent-Replayed"] == "true"
    assert reply.json == outside["idempotent"]["reply"]


def test_waiting_webhooks_are_sent_under_the_stored_secret(release, upgraded):
    world = upgraded("sqlite").world
    endpoint = read_json(release / "sqlite/outside.json.gz")["webhook_endpoint"]
    path = f"/webhook_endpoints/{endpoint['id']}"
    waiting = read_json(release / "sqlite/shown.json.gz")[f"{path}/deliveries"].values()
    backend = stubs.Stub(lambda request: (200, b""))
    try:
        world.call("PATCH", path, {"url": backend.url})
        for _ in range(len(waiting)):
            if not world.get(f"{path}/deliveries", status="pending")["data"]:
                break
            world.run("webhooks")
    finally:
        backend.stop()
    verify = Webhook(endpoint["secret"]).verify
    received = {verify(each.body, dict(each.headers))["id"] for each in backend.requests}
    assert received == {each["event_id"] for each in waiting} != set()


def test_the_dashboard_shows_every_released_subscription_and_the_trends(upgraded):
    world = upgraded("sqlite").world
    operator = Visitor(world.app)
    operator.sign_in(follow=False)
    assert " Up " in operator.open("/admin", range="12m").section("trend")
    with world.context.database.read() as tx:
        found = tx.find(Subscription)
    for each in found:
        assert "Created" in operator.subscription({"id": each.id}).section("timeline"), each.id


def test_erasure_reaches_what_the_release_stored(upgraded):
    world = upgraded("sqlite").world
    customers, payments = world.history("customers"), world.history("payments")
    fields = "name", "email", "phone", "external_id"
    personal = {each[name] for each in customers for name in fields} - {None}
    # Some stories are named with a word that is also a status or a plan, such as "paused".
    personal = {each for each in personal if not each.isalpha()}

    def still_stored():
        stored = dump(world)
        return {each for each in personal if f"'{each}'" in stored or f'"{each}"' in stored}

    assert still_stored() == personal != set()
    for each in customers:
        world.post(f"/customers/{each['id']}/erase")
    assert (still_stored(), world.history("payments")) == (set(), payments)
    assert '"external_id":"' not in dump(world)
