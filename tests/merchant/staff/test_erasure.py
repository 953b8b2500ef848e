"""Erasing a customer, proved by searching all that the database holds."""

import json

import pytest
import sqlalchemy as sa

from merchant.receipts.links import receipt_url
from merchant.rules.alerts import AlertKind
from merchant.storage import tables
from tests.merchant.schemas import check_events
from tests.merchant.web.visitor import portal_url
from tests.merchant.world import key_of, on_both_databases

PERSON = {
    "external_id": "secret-external",
    "email": "secret-address@example.com",
    "name": 'Secret "Nämé"',
    "phone": "+1 555 0100 4242",
    "metadata": {"secret-key": "secret-value"},
}
MARKS = ("secret-", "Secret ", "0100 4242")


def dump(world):
    """Every row of every table that the database has, with stored replies decrypted."""
    with world.context.database.read() as tx:
        names = sa.inspect(tx.connection).get_table_names()
        rows = [
            f"{name} {tuple(row)!r}"
            for name in names
            for row in tx.connection.exec_driver_sql(f'SELECT * FROM "{name}"')
        ]
        sealed = tx.execute(sa.select(tables.idempotency_keys.c.reply)).scalars()
        return "\n".join([*rows, *map(world.context.vault.open, filter(None, sealed))])


def traces(world):
    """The tables that hold a mark. A decrypted reply counts as `{`."""
    lines = [line for line in dump(world).split("\n") if any(each in line for each in MARKS)]
    return {"{" if line.startswith("{") else line.split()[0] for line in lines}


def books(world):
    refunds = [each | {"reason": None} for each in world.history("refunds")]
    return world.history("payments"), world.history("payment_intents"), refunds


def erase(world, subscription, **options):
    return world.post(f"/customers/{subscription['customer_id']}/erase", **options)


@pytest.fixture
def subscription(world):
    """Of a customer who has left their data wherever they can."""
    mail = {"MERCHANT_SMTP_URL": "smtp://mail.example", "MERCHANT_MAIL_FROM": "shop@example.com"}
    world.restart(MERCHANT_NAME="Example Shop", **mail)
    headers = {"Idempotency-Key": "signup-secret-address@example.com"}
    former = PERSON | {"email": "secret-former@example.com"}
    id = world.call("POST", "/customers", former, headers=headers)["id"]
    world.call("PATCH", f"/customers/{id}", {"email": PERSON["email"]})
    options = {"metadata": {"note": "secret-note"}, "return_url": "https://shop.example/secret-url"}
    made = world.active(customer_id=id, **options)
    world.call("POST", f"/subscriptions/{made['id']}/pause", headers={"Idempotency-Key": "pause"})
    world.act(made, "resume")
    (payment,) = world.history("payments")
    world.post(f"/payments/{payment['id']}/refunds", amount="5", reason="secret-reason")
    world.run("receipts")
    with world.context.database.write() as tx:
        tx.execute(tables.messages.update().values(recipient=former["email"]))
        tx.execute(tables.authorizations.update().values(reference="secret-reference"))
    world.context.report(AlertKind.MAIL_FAILING, "server", "451 <secret-former@EXAMPLE.com>")
    return made


@on_both_databases
def test_nothing_of_the_customer_is_left_and_the_books_are_the_same(world, subscription):
    other = world.post("/customers", name="Kept", metadata={"kept": 1})
    neighbour = world.active(world.plan(metadata={"tier": 2}), customer_id=other["id"])
    assert traces(world) == {
        *("alerts", "authorizations", "customers", "events", "idempotency_keys", "messages"),
        *("receipts", "refunds", "subscriptions", "{"),
    }
    before, untouched = books(world), world.history("events", neighbour)

    erased = erase(world, subscription, erase_receipts=True)

    assert traces(world) == set()
    assert (erased["erased_at"], erased["archived"]) == ("2027-01-15T00:00:00Z", True)
    assert books(world) == before
    assert "customer.erased" in check_events(world.history("events"))
    assert (world.history("events", neighbour), world.get(f"/customers/{other['id']}")) == (
        untouched,
        other,
    )
    assert world.history("events")[-1]["data"] == erased
    with world.context.database.read() as tx:
        assert tx.count(tables.receipts) == 1
        assert not tx.count(tables.messages, tables.messages.c.customer_id == erased["id"])


def test_billing_stops_and_paid_time_is_kept_unless_asked(world):
    plan = world.plan()
    kept, ended = world.active(plan), world.active(plan)
    erase(world, kept)
    erase(world, ended, immediately=True)
    assert [world.entitlements(each)["has_access"] for each in (kept, ended)] == [True, False]
    world.wait(days=40)
    world.collect()
    assert (len(world.signer.sent), world.status(kept)) == (2, "expired")


def test_charge_in_flight_is_booked_and_brings_no_name_back(world, subscription):
    world.wait(days=31)
    world.run("bill")
    erase(world, subscription, erase_receipts=True)
    world.deliver(*world.land())
    world.run("tracking", "receipts")
    assert (len(world.history("payments")), world.status(subscription)) == (2, "cancelled")
    assert traces(world) == set()


def test_issued_receipt_does_not_change_unless_asked(world, subscription, customer):
    url = receipt_url(world.context.settings, world.history("payments")[0]["id"])
    issued = customer.open(url).text
    erase(world, subscription)
    assert (traces(world), customer.open(url).text) == ({"receipts"}, issued)
    erase(world, subscription, erase_receipts=True)
    assert traces(world) == set()
    assert len(world.history("events", type="customer.erased")) == 1


def test_approval_that_comes_after_the_erasure_is_not_billed(world):
    subscription = world.link(metadata={"note": "secret-note"})
    erase(world, subscription)
    world.deliver(world.gateway.approve(key_of(subscription)))
    world.run()
    assert (world.signer.sent, traces(world)) == ([], set())
    assert world.status(subscription) == "cancelled"


def test_payer_info_is_erased_and_the_same_payer_starts_afresh(world):
    payer = {"agent_id": "secret-agent", "human_id": "secret-human"}
    subscription = world.active(payer_info=payer)
    erase(world, subscription)
    assert traces(world) == set()
    assert world.link(payer_info=payer)["customer_id"] != subscription["customer_id"]


@on_both_databases
def test_imported_customer_s_id_is_erased_also_from_later_callbacks(world, cli):
    world.plan()
    id = world.gateway.add_row(7, 139, "secret-user")
    world.gateway.approve(id)
    charge = world.gateway.charge(id)
    cli("import")
    world.deliver(charge)
    (subscription,) = world.history("subscriptions")
    assert {"authorizations", "callbacks"} <= traces(world)
    erase(world, subscription)
    world.deliver(world.gateway.revoke(key_of(subscription)))
    world.run("reconcile")
    cli("import")
    assert world.read(subscription)["authorization"]["status"] == "revoked"
    assert (traces(world), world.alerts()) == (set(), {})


def test_erased_customer_cannot_be_brought_back(world, subscription, customer):
    link, id = portal_url(world, subscription), subscription["customer_id"]
    erase(world, subscription, erase_receipts=True)
    assert customer.open(link).status == 404
    repeat = {"Idempotency-Key": "signup-secret-address@example.com"}
    for request in (
        ("PATCH", f"/customers/{id}", {"name": "Secret again"}),
        ("PATCH", f"/customers/{id}", {"archived": False}),
        ("POST", f"/customers/{id}/portal_link"),
        ("POST", "/subscriptions", {"customer_id": id, "plan_id": subscription["plan_id"]}),
        ("PATCH", f"/subscriptions/{subscription['id']}", {"metadata": {"a": "secret-b"}}),
        ("POST", f"/subscriptions/{subscription['id']}/reactivate"),
        ("POST", "/customers", PERSON, repeat),
    ):
        refused = world.request(*request)
        assert (refused.status_code, refused.json["error"]["code"]) == (409, "customer_erased")
    assert traces(world) == set()


def test_reply_stored_before_the_upgrade_is_found(world, subscription):
    with world.context.database.write() as tx:
        tx.execute(tables.idempotency_keys.update().values(customer_id=None))
    erase(world, subscription, erase_receipts=True)
    assert traces(world) == set()


def test_key_of_a_request_for_a_link_is_erased(world):
    subscription = world.active()
    for link in ("payment_link", "unsubscribe_link"):
        path = f"/subscriptions/{subscription['id']}/{link}"
        world.call("POST", path, headers={"Idempotency-Key": f"secret-{link}"})
    erase(world, subscription)
    assert traces(world) == set()


def test_alert_keeps_an_address_that_only_ends_like_theirs(world):
    customer = world.post("/customers", email="a@example.com")
    world.context.report(AlertKind.MAIL_REFUSED, "mail", "ba@example.com and A@example.com.")
    world.post(f"/customers/{customer['id']}/erase")
    message = "ba@example.com and [erased]."
    assert world.alerts()[AlertKind.MAIL_REFUSED].message == message
    assert message in json.dumps(world.history("events", type="operator.alert"))


def test_dashboard_erases_only_once_it_is_confirmed(world, subscription, hire):
    admin = hire("Owner", "admin")
    page = admin.open(f"/admin/customers/{subscription['customer_id']}/erase")
    assert "1 subscription" in page.text
    assert page.press("Erase this customer").status == 400
    assert "customers" in traces(world)
    done = page.press("Erase this customer", checked="yes")
    assert (done.status, "erased" in done.text.lower(), traces(world)) == (200, True, {"receipts"})
    assert world.history("events")[-1]["actor"]["name"] == "Owner"
    done.follow("Erase again…").press("Erase this customer", checked="yes", erase_receipts="yes")
    assert traces(world) == set()


def test_page_names_the_other_customers_with_that_address(world, operator):
    emails = "payer@example.com", "PAYER@example.com", "other@example.com"
    first, second, third = (world.post("/customers", email=each)["id"] for each in emails)
    html = operator.open(f"/admin/customers/{first}/erase").response.text
    assert (second in html, third in html) == (True, False)
