"""The dashboard's links for one customer, which outlast the gateway's."""

import pytest

from merchant.web import leaving
from tests.merchant.web.shopfront import PAYER, key_in
from tests.merchant.web.visitor import Page, portal_url


@pytest.fixture
def link(shop, operator):
    return operator.open("/admin/new-link").press("Create link", email=PAYER).href("Open")


def visit(world, url):
    client = world.app.test_client()
    return Page(client, client.get(url))


def wait(world, days):
    world.wait(days=days)
    world.run("reconcile")


def test_it_gets_a_fresh_link_from_the_gateway_days_later(world, shop, link):
    first = key_in(visit(world, link))
    wait(world, 6)
    later = visit(world, link)
    assert key_in(visit(world, link)) == key_in(later) != first
    shop.approve(later)
    world.collect()
    assert [each["status"] for each in shop.subscriptions()] == ["active"]
    used = visit(world, link)
    assert (used.status, "used already" in used.text, shop.links_made()) == (409, True, 2)


def test_a_gateway_link_that_is_about_to_expire_is_not_handed_out(world, link):
    first = key_in(visit(world, link))
    world.wait(seconds=28 * 60)
    assert key_in(visit(world, link)) != first


def test_the_subscription_expires_with_its_link(world, shop, link):
    wait(world, 6)
    assert shop.subscriptions(status="pending")
    world.wait(days=1)
    assert (visit(world, link).status, shop.subscriptions()[0]["status"]) == (404, "expired")


def test_a_cancel_or_a_link_to_another_plan_withdraws_it(world, shop, link, operator):
    form = operator.open("/admin/new-link")
    newer = form.press("Create link", email=PAYER, plan_id=shop.plan(name="Team")["id"]).href(
        "Open"
    )
    assert (visit(world, link).status, visit(world, newer).status) == (409, 303)
    world.act(shop.subscriptions()[0], "cancel")
    assert visit(world, newer).status == 409


def test_a_change_of_plan_keeps_its_terms(world, shop, operator):
    subscription, team = shop.buy(), shop.plan(name="Team", amount="99")
    url = f"/admin/subscriptions/{subscription['id']}/change-plan"
    operator.post(url, plan_id=team["id"], change="retain_renewal_time")
    link = operator.subscription(subscription).href("Open")
    wait(world, 3)
    shop.approve(visit(world, link))
    changed = world.read(subscription)
    assert changed["plan_id"] == team["id"]
    assert changed["next_payment_at"] == subscription["next_payment_at"]


def test_its_holder_cannot_flood_the_gateway(world, shop, link, monkeypatch):
    monkeypatch.setattr(leaving, "LINKS_PER_CUSTOMER", 2)
    statuses = []
    for _ in range(3):
        world.wait(seconds=3600)
        statuses.append(visit(world, link).status)
    assert (statuses, shop.links_made()) == ([303, 303, 429], 3)


def test_links_that_can_act_end_for_good_when_the_address_changes(world, shop, link):
    (subscription,) = shop.subscriptions()
    portal, path = portal_url(world, subscription), f"/customers/{subscription['customer_id']}"
    world.call("PATCH", path, {"email": PAYER, "name": "Renamed"})
    assert (visit(world, link).status, visit(world, portal).status) == (303, 200)
    for email in ("other@example.com", PAYER):
        world.call("PATCH", path, {"email": email})
        assert (visit(world, link).status, visit(world, portal).status) == (404, 404)
    cancel = world.app.test_client().post(f"{portal}/{subscription['id']}/cancel")
    assert (cancel.status_code, world.status(subscription)) == (404, "pending")
    assert visit(world, portal_url(world, subscription)).status == 200


def test_erasing_the_customer_ends_their_links(world, shop, link):
    (subscription,) = shop.subscriptions()
    portal = portal_url(world, subscription)
    world.act(subscription, "cancel")
    world.post(f"/customers/{subscription['customer_id']}/erase")
    assert (visit(world, link).status, visit(world, portal).status) == (404, 404)
