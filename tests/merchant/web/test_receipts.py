"""A payment's receipt: its number, its page, and that neither ever changes."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from merchant.receipts import issuing
from merchant.receipts.links import receipt_url
from merchant.rules.chains import Chain
from merchant.rules.records import Payment
from merchant.storage import chains, controls
from merchant.storage.records import Receipt
from tests.merchant.web.visitor import Visitor, portal_url
from tests.merchant.world import key_of, on_both_databases

SELLER = {"MERCHANT_NAME": "Example Shop", "MERCHANT_RECEIPT_DETAILS": "1 High St | VAT 123"}


def url_of(world, subscription, index=0):
    return receipt_url(world.context.settings, world.history("payments", subscription)[index]["id"])


def shown(world, subscription):
    return Visitor(world.app).open(url_of(world, subscription))


def numbers(world):
    """In the order of the payments, on each of which the number is also kept."""
    with world.context.database.read() as tx:
        issued = {each.id: each.number for each in tx.find(Receipt)}
        assert issued == {p.id: p.receipt_number for p in tx.find(Payment) if p.receipt_number}
    return [issued[id] for id in sorted(issued)]


@pytest.fixture
def paid(world):
    world.restart(**SELLER)
    buyer = world.post("/customers", name="<Buyer> 株式会社", email="payer@example.com")
    plan = world.plan(product_id=world.post("/products", name="Editor")["id"])
    subscription = world.active(plan, customer_id=buyer["id"])
    world.run("chains", "receipts")
    return subscription


@on_both_databases
def test_receipt_says_who_paid_whom_for_what_and_how(world, paid):
    page, (payment,) = shown(world, paid), world.history("payments", paid)
    text = page.section("receipt")
    for part in (
        "Receipt 1 Paid on 15 Jan 2027",
        "From Example Shop 1 High St VAT 123",
        "To <Buyer> 株式会社 payer@example.com",
        "Editor (Pro) 15 Jan 2027 to 15 Feb 2027 29.99 USDT",
        "Token USDT Network Ethereum",
        f"From wallet {paid['authorization']['wallet']} Transaction {payment['tx_hash']}",
    ):
        assert part in text


def test_link_only_reads_and_never_expires(world, paid, customer):
    url = url_of(world, paid)
    world.wait(days=4000)
    page = customer.open(url)
    assert (page.status, page.buttons, "/portal/" in page.response.text) == (200, [], False)
    assert page.response.headers["Referrer-Policy"] == "no-referrer"
    assert customer.client.post(url).status_code == 405
    assert customer.open(url.replace("/receipts/", "/portal/")).status == 404
    assert customer.open(url[:-1] + ("1" if url.endswith("0") else "0")).status == 404
    assert customer.open(url.rpartition(".")[0]).status == 404


def test_link_outlives_a_change_of_the_secret_key(world, paid):
    url, old = url_of(world, paid), world.env["MERCHANT_SECRET_KEY"]
    world.restart(MERCHANT_SECRET_KEY="n" * 32, MERCHANT_PREVIOUS_SECRET_KEY=old)
    assert Visitor(world.app).open(url).status == 200


def test_portal_links_to_each_payment_s_receipt(world, paid, customer):
    page = customer.open(portal_url(world, paid)).follow("Receipt")
    assert page.section("receipt").startswith("Receipt 1")


def test_receipt_does_not_follow_later_changes(world, paid):
    before = shown(world, paid).section("receipt")
    world.call(
        "PATCH", f"/customers/{paid['customer_id']}", {"name": "X", "email": "x@example.com"}
    )
    world.call("PATCH", f"/plans/{paid['plan']['id']}", {"name": "Renamed"})
    world.call("PATCH", f"/products/{paid['plan']['product_id']}", {"name": "Renamed"})
    world.restart(MERCHANT_NAME="Another Shop", MERCHANT_RECEIPT_DETAILS="Elsewhere")
    world.go_to("2027-02-15")
    world.collect()
    world.run()
    assert shown(world, paid).section("receipt") == before
    second = Visitor(world.app).open(url_of(world, paid, 1)).section("receipt")
    assert "From Another Shop Elsewhere To X" in second


def test_refund_is_noted_beside_the_receipt_until_it_is_voided(world, paid):
    before, (payment,) = shown(world, paid), world.history("payments", paid)
    refund = world.post(f"/payments/{payment['id']}/refunds", amount="10", reason="For staff only")
    page = shown(world, paid)
    assert "10.00 USDT was refunded on 15 Jan 2027." in page.section("changes")
    assert (page.section("receipt"), "staff" in page.text) == (before.section("receipt"), False)
    assert "10.00 USDT refunded" in Visitor(world.app).open(portal_url(world, paid)).text
    world.post(f"/refunds/{refund['id']}/void")
    assert shown(world, paid).text == before.text


def test_amount_that_the_gateway_corrects_is_noted_beside_the_receipt(world):
    subscription = world.approved()
    world.run("timeline", "bill")
    (late,) = world.land(amount=31_000_000)
    world.run("reconcile", "receipts")
    before = shown(world, subscription).section("receipt")
    world.deliver(late)
    page = shown(world, subscription)
    assert "Total paid 29.99 USDT" in before == page.section("receipt")
    assert "The amount was corrected: 31.00 USDT was paid." in page.section("changes")


def test_receipt_from_before_the_seller_had_a_name_gets_the_first_one_for_good(world):
    subscription = world.active()
    world.run("receipts")
    for name in ("First Name", "Second Name"):
        world.restart(MERCHANT_NAME=name)
        world.run("receipts")
        assert "From First Name" in shown(world, subscription).section("receipt")


def test_network_that_had_no_name_gets_the_first_one_for_good(world):
    subscription = world.active()
    id = int(subscription["plan"]["chain_id"])
    world.run("receipts")
    assert "name is not known yet" in shown(world, subscription).text
    with world.context.database.write() as tx:
        controls.put(tx, controls.SIGNER_STATUS, {"chains": [{"chainId": id, "network": "Base"}]})
    world.run("receipts")
    with world.context.database.write() as tx:
        chains.keep(tx, [Chain(id, "Renamed", None), Chain(id + 1, "Another", None)])
    world.run("receipts")
    text = shown(world, subscription).section("receipt")
    assert ("Network Base" in text, "The network had no name on record" in text) == (True, True)


def test_page_waits_for_a_receipt_that_is_not_issued_yet(world):
    page = shown(world, world.active())
    assert (page.status, page.response.headers["Refresh"]) == (202, "3")


@on_both_databases
def test_numbers_have_no_gap_after_a_crash(world):
    world.active()
    with pytest.raises(KeyboardInterrupt), world.context.database.write() as tx:  # noqa: PT012
        assert issuing.issue_some(tx, None, world.clock.now()) == 1
        tx.flush()
        raise KeyboardInterrupt
    world.active()
    world.run("receipts")
    assert numbers(world) == [1, 2]


@on_both_databases
def test_numbers_have_no_gap_when_workers_race_each_other_and_new_payments(world, monkeypatch):
    monkeypatch.setattr(issuing, "CHUNK", 2)
    plan = world.plan()
    subscriptions = [world.link(plan) for _ in range(20)]
    world.deliver(*(world.gateway.approve(key_of(each)) for each in subscriptions))
    world.run("timeline", "bill")
    callbacks, together = world.land(), threading.Barrier(4)
    world.deliver(*callbacks[:12])

    def work(number):
        together.wait()
        for callback in callbacks[12 + number :: 4]:
            with world.context.database.write() as tx:
                issuing.issue_some(tx, None, world.clock.now())
            world.deliver(callback)
            world.run("receipts")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    world.run("callbacks", "receipts")
    assert sorted(numbers(world)) == list(range(1, 21))
