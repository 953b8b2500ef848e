"""What all payers' pages share, and what the portal offers for a product."""

import pytest

from merchant.settings import Settings
from merchant.web import fresh_link, leaving
from paycycle.config import ConfigError, validate
from tests.merchant.web.shopfront import MAIL, PAYER
from tests.merchant.web.visitor import Visitor, portal_url

SELLER = {
    "MERCHANT_NAME": "Ash & <Elm>",
    "MERCHANT_LOGO_URL": "https://cdn.example/logo.png",
    "MERCHANT_COLOR": "FD0",
    "MERCHANT_SUPPORT_EMAIL": "help@example.com",
    "MERCHANT_SHOP_URL": "https://shop.example/",
}


def test_every_page_names_the_seller_and_leads_back_to_the_shop(world, shop):
    subscription = shop.buy()
    shop.change(customer_can_change_plan=True)
    team = shop.plan(name="Team")
    world.restart(**SELLER, **MAIL)
    visitor, portal = Visitor(world.app), portal_url(world, subscription)
    own = f"{portal}/{subscription['id']}"
    urls = [shop.url, portal, f"{own}/cancel", f"{own}/plans", f"{own}/plans?plan_id={team['id']}"]
    urls += [shop.return_url(subscription), "/portal", "/portal/pay/x", "/buy/x", "/buy"]
    for page in [*map(visitor.open, urls), shop.order()]:
        assert "Ash & <Elm>" in page.text
        assert page.href("Back to the shop") == "https://shop.example/"
        assert page.href("help@example.com") == "mailto:help@example.com"
        assert '<img src="https://cdn.example/logo.png"' in page.response.text
        assert "data: https://cdn.example;" in page.response.headers["Content-Security-Policy"]
    assert "--brand: #ffdd00; --on-brand: #000000;" in visitor.client.get("/assets/seller.css").text


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("MERCHANT_NAME", "Two\nlines"),
        ("MERCHANT_COLOR", "red; } body { display: none"),
        ("MERCHANT_LOGO_URL", "https://cdn.example;script-src/logo.png"),
        ("MERCHANT_SHOP_URL", "javascript:alert(1)"),
        ("MERCHANT_SUPPORT_EMAIL", "help"),
        ("MERCHANT_TRUSTED_PROXIES", "proxy.example"),
        ("MERCHANT_TRUSTED_PROXIES", "0.0.0.0/0"),
    ],
)
def test_a_bad_setting_is_refused_by_name(world, name, value):
    with pytest.raises(ConfigError, match=name):
        validate(Settings, world.env | {name: value})


def test_a_scanner_that_follows_every_link_changes_nothing(world, shop, customer):
    subscription = shop.buy()
    shop.change(customer_can_change_plan=True)
    shop.plan(name="Team")
    world.restart(**MAIL)
    before, scanner = (world.history("events"), shop.links_made()), Visitor(world.app)
    urls = [portal_url(world, subscription), shop.return_url(subscription)]
    for url in urls:
        found = {link["href"] for link in scanner.open(url).links} - set(urls)
        urls += [each for each in found if each.startswith(("/", "http://localhost/"))]
    assert {"cancel", "plans", "portal"} <= {url.rpartition("/")[2] for url in urls}
    assert ((world.history("events"), shop.links_made()), shop.mail()) == (before, [])
    assert customer.open(urls[0]).status == 200


def test_a_portal_link_s_return_url_is_its_way_back(world, shop, customer):
    subscription, back = shop.buy(), "https://shop.example/account?tab=billing&x=~."
    portal = customer.open(portal_url(world, subscription, return_url=back))
    assert portal.href("Back to the shop") == back
    assert portal.follow("Cancel subscription").href("Back to the shop") == back
    shop.approve(portal.press("Change wallet", follow=False))
    assert customer.open(shop.return_url(world.read(subscription))).href("Back to the shop") == back
    path = f"/customers/{subscription['customer_id']}/portal_link"
    assert world.request("POST", path, {"return_url": "javascript:alert(1)"}).status_code == 400


def test_asking_for_a_link_gets_one_answer_whoever_is_named(world, shop, monkeypatch):
    monkeypatch.setattr(fresh_link, "ANSWER_SECONDS", 0)
    monkeypatch.setattr(fresh_link, "TRIES_PER_VISITOR", 3)
    subscription = shop.buy()
    shop.order("typed@example.com")
    assert Visitor(world.app).open("/portal").status == 404
    world.restart(**MAIL)
    form = Visitor(world.app).open("/portal/expired").follow("Get a link to your subscriptions")
    addresses = [PAYER.upper(), "typed@example.com", "nobody@example.com"]
    answers = [form.press("Send me a link", email=each) for each in addresses]
    assert len({(each.status, each.response.text) for each in answers}) == 1
    assert "a link is on its way" in answers[0].text
    assert shop.mail() == [("portal_link", subscription["customer_id"])]
    assert form.press("Send me a link", email=PAYER).status == 429


def test_a_payer_changes_plan_as_the_preview_said(world, shop, customer):
    subscription, team = shop.buy(), shop.plan(name="Team", amount="59.98")
    shop.change(customer_can_change_plan=True)
    world.wait(days=10)
    plans = customer.open(portal_url(world, subscription)).follow("Change plan")
    preview = customer.open(plans.buttons[0]["form"]["action"], plan_id=team["id"])
    assert "the unused time on Pro is credited" in preview.text
    assert "the first payment is on 4 Feb 2027" in preview.text
    assert shop.links_made() == 1
    order = preview.press("Continue to your wallet", follow=False)
    assert world.read(subscription)["plan_id"] == shop.pro["id"]
    shop.approve(order)
    changed = world.read(subscription)
    assert (changed["plan_id"], changed["next_payment_at"][:10]) == (team["id"], "2027-02-04")


def test_a_change_during_a_trial_waits_for_its_end(world, shop, customer):
    subscription = shop.buy(plan=shop.plan(name="Team", trial_days=14))
    shop.change(customer_can_change_plan=True)
    url = f"{portal_url(world, subscription)}/{subscription['id']}/plans"
    preview = customer.open(url, plan_id=shop.pro["id"])
    shop.approve(preview.press("Continue to your wallet", follow=False))
    assert world.read(subscription)["next_payment_at"] == subscription["trial_end"]


def test_a_payer_changes_only_to_what_the_merchant_allows(world, shop, customer):
    subscription, team = shop.buy(), shop.plan(name="Team")
    portal = portal_url(world, subscription)

    def change_to(plan):
        url = f"{portal}/{subscription['id']}/plan"
        return customer.client.post(url, data={"plan_id": plan["id"]}).status_code

    assert (customer.open(portal).href("Change plan"), change_to(team)) == (None, 409)
    shop.change(customer_can_change_plan=True)
    archived = world.call("DELETE", f"/plans/{shop.plan(amount='1')['id']}")
    others = [world.plan(amount="1"), archived, shop.plan(interval_unit=None), shop.pro]
    assert ([change_to(plan) for plan in others], shop.links_made()) == ([409] * 4, 1)


def test_after_a_cancel_the_prominent_button_undoes_it(world, shop, customer):
    portal = customer.open(portal_url(world, shop.buy()))
    html = portal.follow("Cancel subscription").press("Cancel subscription").response.text
    assert (html.count('class="primary"'), 'class="primary">Reactivate' in html) == (1, True)


def test_a_buyer_cannot_flood_a_mailbox_or_the_gateway(world, shop, monkeypatch):
    monkeypatch.setattr("merchant.web.portal.RESTARTS_PER_DAY", 2)
    monkeypatch.setattr(leaving, "LINKS_PER_CUSTOMER", 1)
    subscription = shop.buy()
    world.restart(**MAIL)
    own, client = f"{portal_url(world, subscription)}/{subscription['id']}", world.app.test_client()

    def post(*actions):
        return [client.post(f"{own}/{action}").status_code for action in actions]

    assert post(*["cancel", "reactivate"] * 4) == [303] * 5 + [409, 303, 409]
    assert [kind for kind, _ in shop.mail()] == ["cancelled"] * 3
    assert post("revoke", "revoke") == [303, 429]


def test_subscribing_again_in_the_portal_keeps_the_customer(world, shop, customer):
    first = shop.buy(reference="u-1")
    world.act(first, "cancel", immediately=True)
    portal = customer.open(portal_url(world, first))
    shop.approve(portal.press("Subscribe again", follow=False))
    world.collect()
    (again,) = shop.subscriptions(status="active")
    assert (again["customer_id"], again["metadata"]) == (first["customer_id"], first["metadata"])
    assert portal.press("Subscribe again").status == 409
