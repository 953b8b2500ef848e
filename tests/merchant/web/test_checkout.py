"""The public checkout: what it shows, what a typed address can do, its limits and its pruning."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from merchant import addresses
from merchant.checkout import buying
from merchant.rules.alerts import AlertKind
from merchant.storage import tables
from merchant.web import checkout
from tests.merchant.web.shopfront import MAIL, PAYER, key_in
from tests.merchant.web.visitor import Page, Visitor, portal_url
from tests.merchant.world import key_of, on_both_databases


def lapse(world):
    world.wait(seconds=2 * 3600)
    world.run("reconcile")


def test_the_page_shows_the_offer_and_calls_nobody(world, shop, customer):
    terms = {"trial_days": 14, "features": ["Sync"], "amount": "99"}
    shop.plan(name="Team", **terms)
    shop.plan(name="Team on TRON", chain_id=136, chain_family="tvm", **terms)
    world.call("DELETE", f"/plans/{shop.plan(name='Legacy')['id']}")
    world.plan(name="Elsewhere")
    world.run("chains")
    page = customer.open(shop.url)
    assert "Pro 29.99 USDT" in page.text
    assert page.text.count("99.00 USDT per month 14-day free trial Sync") == 1
    assert "Team: USDT on Ethereum Team on TRON: USDT on TRON" in page.text
    assert "without asking again, until you cancel" in page.section("approval")
    assert not {"Legacy", "Elsewhere"} & set(page.text.split())
    assert (shop.links_made(), world.get("/customers")["data"]) == (0, [])


@pytest.mark.parametrize("change", [{"for_sale": False}, {"archived": True}])
def test_only_a_product_that_is_for_sale_has_a_page(world, shop, customer, change):
    shop.change(**change)
    assert (customer.open(shop.url).status, shop.order().status) == (404, 404)
    assert world.post("/products", name="New")["for_sale"] is False


def test_a_purchase_carries_the_reference_as_a_claim(world, shop, customer):
    page = customer.open(shop.url, reference="user 7 & <co>")
    shop.approve(page.press("Continue to your wallet", email=f" {PAYER} ", follow=False))
    world.collect()
    (bought,) = shop.subscriptions(status="active")
    assert bought["metadata"] == {"unverified_reference": "user 7 & <co>"}
    assert world.get(f"/customers/{bought['customer_id']}")["email"] == PAYER
    too_long = customer.open(shop.url, reference="x" * 201)
    assert (too_long.status, too_long.href("Back to the plans")) == (400, shop.url)


@pytest.mark.parametrize(
    "email",
    [
        "",
        "payer",
        "payer@localhost",
        "a@example.com, b@example.com",
        "a@example.com\r\nBcc: b@example.com",
        "<a@example.com>",
        "x" * 250 + "@example.com",
    ],
)
def test_a_bad_address_is_refused_by_name_and_the_choice_is_kept(shop, email):
    team = shop.plan(name="Team", amount="99")
    page = shop.order(email, team)
    assert (page.status, "Email: " in page.text, shop.links_made()) == (400, True, 0)
    assert page.buttons[0]["form"]["values"]["plan_id"] == team["id"]


def test_a_plan_of_another_product_cannot_be_ordered(world, shop):
    page = shop.order(plan=world.plan())
    assert (page.status, "Plan: is not on offer" in page.text, shop.links_made()) == (400, True, 0)


def test_nothing_is_stored_while_the_gateway_is_down(world, shop):
    world.gateway.intercept = lambda request, answer: (503, b"")
    page = shop.order()
    assert (page.status, "try again in a few minutes" in page.text) == (502, True)
    assert page.buttons[0]["form"]["values"]["email"] == PAYER
    assert world.get("/customers")["data"] == []


@on_both_databases
def test_a_subscriber_s_address_leads_only_to_mail_for_the_subscriber(world, shop):
    owner = world.post("/customers", email="Zoë@Bücher.example", name="Owner")
    subscription = world.active(shop.pro, customer_id=owner["id"])
    team = shop.plan(name="Team", amount="99")
    world.restart(**MAIL)
    for typed in (
        "zoë@bücher.example",
        "ZOE\u0308@xn--bcher-kva.example.",
        "zo\u200bë@BÜCHER.example",
    ):
        page = shop.order(typed, team, reference="stranger")
        assert (page.status, "Check your email" in page.text) == (200, True)
        assert not any(secret in page.response.text for secret in ("/portal/", "Owner", "cus_"))
    assert (shop.subscriptions(), shop.links_made()) == ([subscription], 1)
    assert world.get("/customers")["data"] == [owner]
    assert shop.mail() == [("portal_link", owner["id"])]


@pytest.mark.parametrize("name", ["οδος.α", "straße", "ǰan"])  # noqa: RUF001
def test_an_address_is_the_same_in_capitals_and_with_invisible_characters(name):
    spellings = name, name.upper(), f"{name}\ufe0f", f"\u3164{name}"
    assert len({addresses.key(f"{each}@example.com") for each in spellings}) == 1


def test_an_address_is_found_only_while_the_customer_has_it(world, shop):
    path = f"/customers/{shop.buy('zoë@example.com')['customer_id']}"
    world.call("PATCH", path, {"email": "Noé@example.com"})
    assert [shop.order(f"{name}@example.com").status for name in ("ZOË", "NOÉ")] == [303, 200]
    world.post(f"{path}/erase")
    with world.context.database.read() as tx:
        assert "noé" not in str(tx.execute(tables.customers.select()).all()).lower()
    assert shop.order("NOÉ@example.com").status == 303


def test_a_purchase_never_joins_a_customer_who_exists(world, shop, customer):
    owner = world.post("/customers", email=PAYER, name="Owner", external_id="u-1")
    world.active(world.plan(name="Private"), customer_id=owner["id"])
    bought = shop.buy(visitor=customer)
    assert bought["customer_id"] != owner["id"]
    portal = customer.open(shop.return_url(bought)).follow("Manage your subscription")
    assert ("Pro" in portal.text, "Private" in portal.text) == (True, False)


def test_only_the_buyer_s_browser_gets_the_portal_and_only_once_approved(world, shop, customer):
    stranger = Visitor(world.app)
    shop.order(visitor=stranger)
    strangers_page = shop.return_url(shop.subscriptions()[0])
    order = shop.order(visitor=customer)
    page = shop.return_url(shop.subscriptions()[0])
    assert "/portal/" not in customer.open(page).response.text
    shop.approve(order)
    world.collect()
    returned = customer.open(page)
    assert "You are subscribed" in returned.text
    assert returned.href("Manage your subscription")
    assert "This approval is not in use" in stranger.open(strangers_page).text
    for url in (page, strangers_page):
        assert "/portal/" not in stranger.open(url).response.text


@pytest.mark.parametrize("first", [0, 1])
def test_of_two_links_for_one_address_the_first_approved_is_billed(world, shop, first):
    plans = [shop.pro, shop.plan(name="Team", gateway_plan_id=8)]
    orders = [shop.order(plan=plan, reference=plan["name"]) for plan in plans]
    shop.approve(orders[first])
    shop.approve(orders[1 - first])
    world.collect()
    (bought,) = shop.subscriptions()
    assert (bought["status"], bought["plan_id"]) == ("active", plans[first]["id"])
    assert bought["metadata"] == {"unverified_reference": plans[first]["name"]}
    assert world.gateway.charges == [key_in(orders[first])]
    intent = world.get(f"/payment_intents/{bought['first_payment']['payment_intent_id']}")
    assert (intent["status"], intent["plan_id"]) == ("succeeded", plans[first]["id"])


def test_revoking_the_link_that_came_second_cancels_nothing(world, shop):
    first, second = shop.order(), shop.order()
    shop.approve(first)
    shop.approve(second)
    world.deliver(world.gateway.revoke(key_in(second)))
    world.collect()
    assert [each["status"] for each in shop.subscriptions()] == ["active"]


@on_both_databases
def test_orders_sent_together_share_one_subscription(world, shop):
    with ThreadPoolExecutor(4) as pool:
        orders = list(pool.map(lambda _: shop.order(), range(4)))
    assert len({key_in(each) for each in orders}) == 4
    assert (len(shop.subscriptions()), len(world.get("/customers")["data"])) == (1, 1)


def test_a_link_approved_after_the_address_has_subscribed_is_not_billed(world, shop, customer):
    order = shop.order()
    (waiting,) = shop.subscriptions()
    other = world.active(shop.pro, customer_id=world.post("/customers", email=PAYER)["id"])
    shop.approve(order)
    world.collect()
    assert (world.status(waiting), world.gateway.charges) == ("expired", [key_of(other)])
    assert "we do not charge this one" in customer.open(shop.return_url(waiting)).text


@pytest.mark.parametrize("first", [0, 1])
def test_the_checkout_in_one_tab_and_the_portal_in_another_bill_once(world, shop, customer, first):
    ended = shop.buy()
    world.act(ended, "cancel", immediately=True)
    order, (waiting, _) = shop.order(), shop.subscriptions()
    tabs = order, customer.open(portal_url(world, ended)).press("Subscribe again", follow=False)
    shop.approve(tabs[first])
    shop.approve(tabs[1 - first])
    world.collect()
    assert (world.gateway.charges[1:], world.alerts()) == ([key_in(tabs[1])], {})
    assert customer.open(shop.return_url(waiting)).href("Back to the plans") == shop.url


@pytest.mark.parametrize("stopped", [0, 1])
def test_one_that_a_backend_starts_beside_a_purchase_is_alerted_until_either_stops(
    world, shop, stopped
):
    bought, owner = shop.buy(), world.post("/customers", email=PAYER.upper())
    both = bought, world.approved(shop.pro, customer_id=owner["id"])
    message = f"{both[0]['id']} and {both[1]['id']} bill one e-mail address for the same product"
    assert world.alerts()[AlertKind.DUPLICATE_SUBSCRIPTION].message == message
    world.collect()
    world.act(both[stopped], "cancel")
    assert world.alerts() == {}
    world.act(both[stopped], "reactivate")
    assert world.alerts()[AlertKind.DUPLICATE_SUBSCRIPTION].message == message


def test_a_backend_s_own_customers_may_share_an_address(world, shop):
    for _ in range(2):
        world.active(shop.pro, customer_id=world.post("/customers", email=PAYER)["id"])
    assert world.alerts() == {}


def test_staff_make_a_link_beside_a_purchase_only_by_asking_for_another(world, shop, operator):
    shop.buy()
    owner, form = world.post("/customers", email=PAYER), operator.open("/admin/new-link")
    refused = form.press("Create link", customer_id=owner["id"])
    assert "has another subscription to this product" in refused.text
    assert (refused.status, len(shop.subscriptions())) == (409, 1)
    link = form.press("Create link", customer_id=owner["id"], if_subscribed="allow").href("Open")
    shop.approve(Page(operator.client, operator.client.get(link)))
    world.collect()
    assert (len(shop.subscriptions(status="active")), world.alerts()) == (2, {})


def test_a_cancelled_one_cannot_come_back_beside_a_later_purchase(world, shop, customer):
    first = shop.buy()
    world.act(first, "cancel")
    portal = customer.open(portal_url(world, first))
    assert shop.buy()["id"] != first["id"]
    assert "another subscription to this product" in portal.press("Reactivate").text
    assert world.status(first) == "cancelled"


def test_a_late_approval_revives_nothing_beside_a_later_purchase(world, shop, customer):
    first = shop.buy()
    change = customer.open(portal_url(world, first)).press("Change wallet", follow=False)
    world.deliver(world.gateway.revoke(key_of(first)))
    second = shop.buy()
    shop.approve(change)
    assert (world.status(first), world.status(second)) == ("cancelled", "active")


def test_the_button_to_paste_keeps_the_product_s_name_as_text(shop, operator):
    shop.change(name='<b>"Notes" & co</b>')
    page = operator.open(f"/admin/products/{shop.product['id']}")
    assert page.href("Open") == f"http://localhost{shop.url}"
    assert f'<a href="http://localhost{shop.url}" style=' in page.section("checkout")
    assert ">Buy &lt;b&gt;&#34;Notes&#34; &amp; co&lt;/b&gt;</a>" in page.section("checkout")


def test_an_address_gets_one_trial(world, shop):
    plan = shop.plan(trial_days=14)
    first = shop.buy(plan=plan)
    world.act(first, "cancel", immediately=True)
    assert (first["status"], shop.buy(PAYER.upper(), plan)["status"]) == ("trialing", "active")


def test_one_visitor_s_limit_leaves_others_free(world, shop, monkeypatch):
    monkeypatch.setattr(checkout, "TRIES_PER_VISITOR", 2)
    world.restart(MERCHANT_CHECKOUT_LIMIT="4")

    def order(address, **headers):
        return shop.order(visitor=Visitor(world.app, address), headers=headers)

    assert [order(f"2001:db8::{n}").status for n in (1, 2, 3)] == [303, 303, 429]
    refused = order("2001:db8::4", **{"X-Forwarded-For": "192.0.2.9"})
    assert 0 < int(refused.response.headers["Retry-After"]) <= 600
    assert refused.href("Back to the plans") == shop.url
    assert [order(f"192.0.2.{n}").status for n in (1, 2, 3)] == [303, 303, 429]
    assert shop.links_made() == 4


def test_the_limit_for_everyone_is_alerted_for_an_hour(world, shop, monkeypatch):
    monkeypatch.setattr(checkout, "TRIES_PER_VISITOR", 1)
    world.restart(MERCHANT_CHECKOUT_LIMIT="2")

    def order(n):
        return shop.order(visitor=Visitor(world.app, f"192.0.2.{n}")).status

    assert ([order(1), order(1), order(2)], world.alerts()) == ([303, 429, 303], {})
    assert order(3) == 429
    world.run("prune")
    assert "MERCHANT_CHECKOUT_LIMIT" in world.alerts()[AlertKind.CHECKOUT_LIMIT].message
    world.wait(seconds=3600)
    world.run("prune")
    assert world.alerts() == {}


def test_a_proxy_that_is_not_listed_is_alerted_once_it_turns_buyers_away(world, shop, monkeypatch):
    monkeypatch.setattr(checkout, "TRIES_PER_VISITOR", 1)
    orders = [shop.order(headers={"X-Forwarded-For": f"192.0.2.{n}"}) for n in (1, 2)]
    assert [each.status for each in orders] == [303, 429]
    assert "MERCHANT_TRUSTED_PROXIES" in world.alerts()[AlertKind.CHECKOUT_LIMIT].message


def test_behind_a_trusted_proxy_each_visitor_has_its_own_tries(world, shop, monkeypatch):
    monkeypatch.setattr(checkout, "TRIES_PER_VISITOR", 1)
    world.restart(MERCHANT_TRUSTED_PROXIES="127.0.0.1, 10.0.0.0/8")
    for forwarded, status in [
        ("192.0.2.1", 303),
        ("192.0.2.2, 10.1.1.1", 303),
        ("198.51.100.1, 192.0.2.1", 429),
        ("10.0.0.9, 192.0.2.2:5000", 429),
        ("::ffff:192.0.2.1", 429),
        ("[2001:db8::1]:443", 303),
        ("nonsense", 303),  # counted as the proxy's own
        ("", 429),
    ]:
        assert shop.order(headers={"X-Forwarded-For": forwarded}).status == status, forwarded
    assert world.alerts() == {}


def test_the_sign_in_throttle_believes_the_same_proxies(world):
    world.restart(MERCHANT_TRUSTED_PROXIES="127.0.0.1")

    def guess(address):
        visitor = Visitor(world.app)
        visitor.client.environ_base["HTTP_X_FORWARDED_FOR"] = address
        return visitor.sign_in("wrong").status

    assert [guess("192.0.2.1") for _ in range(6)] == [403] * 5 + [429]
    assert guess("192.0.2.2") == 403


def test_one_address_holds_a_bounded_number_of_links(shop, monkeypatch):
    monkeypatch.setattr(buying, "MOST_LINKS", 2)
    assert [shop.order().status for _ in range(3)] == [303, 303, 409]
    assert shop.links_made() == 2


@on_both_databases
def test_an_abandoned_checkout_is_pruned_and_its_address_hears_nothing(world, shop):
    bought = shop.buy("buyer@example.com")
    made_by_backend = world.link(shop.pro)
    shop.order("known@example.com")
    known = shop.subscriptions()[0]["customer_id"]
    world.call("PATCH", f"/customers/{known}", {"name": "Known"})
    world.restart(**MAIL)
    shop.order(), shop.order()
    lapse(world)
    shop.order()
    lapse(world)
    world.run("prune")
    assert (len(shop.subscriptions(status="expired")), shop.mail()) == (4, [])

    world.wait(days=3)
    world.run("prune", "reconcile")
    assert {each["id"] for each in shop.subscriptions()} == {bought["id"], made_by_backend["id"]}
    assert world.get(f"/customers/{known}")["name"] == "Known"
    with world.context.database.read() as tx:
        rows = [tx.execute(table.select()).all() for table in tables.metadata.sorted_tables]
    assert ("buyer@example.com" in str(rows), PAYER in str(rows)) == (True, False)
    assert world.alerts() == {}


def test_a_checkout_is_kept_until_the_gateway_says_that_nobody_approved(world, shop):
    order = shop.order()
    world.gateway.approve(key_in(order))  # its callback is lost
    world.wait(days=4)
    world.run("prune")
    world.run("reconcile")
    world.collect()
    assert len(shop.subscriptions(status="active")) == 1
