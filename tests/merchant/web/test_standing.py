"""The pages say what is true now: of plan changes, held payments, access and past actions."""

import pytest

from tests.merchant.stories import approve_newest_link
from tests.merchant.web.test_portal import past_due, return_url
from tests.merchant.web.visitor import Visitor, portal_url
from tests.merchant.world import key_of


def offered(world, **option):
    subscription = world.active()
    team = world.plan(name="Team", gateway_plan_id=8)
    world.act(subscription, "items", plan_id=team["id"], **option)
    return subscription


def test_an_upgrade_billed_at_once_is_confirmed_only_when_paid(world, customer):
    url = portal_url(world, offered(world))
    approve_newest_link(world)
    assert customer.open(return_url(world)).text.startswith("Waiting for confirmation")
    assert "or until Team is paid for" in customer.open(url).text
    world.collect()
    assert customer.open(return_url(world)).text.startswith("You are subscribed")
    assert "features and quota" not in customer.open(url).text


def test_the_former_plans_features_are_named_while_they_apply(world, customer, operator):
    subscription = offered(world, retain_renewal_time=True)
    approve_newest_link(world)
    for url in (portal_url(world, subscription), return_url(world)):
        assert "features and quota of Pro apply until 15 Feb 2027 ." in customer.open(url).text
    assert "quota of Pro apply until 15 Feb 2027" in operator.subscription(subscription).text
    world.go_to("2027-02-15")
    assert "is paid for." in operator.subscription(subscription).text
    world.collect(amount=int(float(world.read(subscription)["plan"]["amount"]) * 10**6))
    assert "features and quota" not in operator.subscription(subscription).text


@pytest.mark.parametrize(
    ("option", "terms"),
    [
        ({}, "at once, and Team starts with that payment. The unused time on Pro is forfeited"),
        ({"retain_renewal_time": True}, "first payment, at the renewal on 15 Feb 2027"),
        ({"pro_rata_credit": True}, "Team starts at once, and the unused time on Pro is credited"),
    ],
)
def test_an_offer_gives_its_terms(world, customer, option, terms):
    assert terms in customer.open(portal_url(world, offered(world, **option))).text


def test_no_wallet_link_hides_an_offer(world, customer, operator):
    subscription = offered(world)
    url, offer = portal_url(world, subscription), world.read(subscription)["payment_url"]
    page = customer.open(url)
    assert ("Change wallet" in page.labels, "Any wallet can approve" in page.text) == (False, True)
    assert customer.client.post(f"{url}/{subscription['id']}/wallet").status_code == 409
    assert operator.post(f"/admin/subscriptions/{subscription['id']}/payment-link").status == 409
    world.act(subscription, "payment_link")
    assert customer.open(url).href("Review the change") == offer
    world.wait(days=1)
    assert "Change wallet" in customer.open(portal_url(world, subscription)).labels


@pytest.mark.parametrize(
    ("family", "explorers", "network"),
    [
        ("tvm", "{}", "TRON"),
        ("evm", "{}", "you approved (the payment service's number for it is 139)"),
        ("evm", '{"139": "https://scan.example/tx/{hash}"}', "approved (explorer: scan.example)"),
    ],
)
def test_add_funds_names_the_network(world, family, explorers, network):
    world.restart(MERCHANT_EXPLORERS=explorers)
    customer, subscription = Visitor(world.app), world.approved(world.plan(chain_family=family))
    world.collect({key_of(subscription): "insufficient balance"})
    assert f"{network}, then retry" in customer.open(portal_url(world, subscription)).text
    assert network in customer.open(return_url(world)).text


def test_a_held_payment_gives_its_reason_and_is_not_waited_for(world, customer, operator):
    ash = world.post("/customers", name="Ash")
    subscription = world.approved(auto_pay_limit="10", customer_id=ash["id"])
    for url in (return_url(world), portal_url(world, subscription)):
        page = customer.open(url)
        assert "29.99 USDT is above this subscription's limit" in page.text
        assert "Refresh" not in page.response.headers
    assert "Next payment On hold" in page.text
    assert "Ash · Pro, 29.99 USDT per month" in operator.open("/admin/attention").section("held")


def test_the_end_of_access_is_told_after_grace(world, customer, operator):
    subscription = past_due(world, "insufficient balance")
    assert "access has ended" not in customer.open(portal_url(world, subscription)).text
    world.go_to("2027-02-18")
    assert "Your access has ended" in customer.open(portal_url(world, subscription)).text
    assert "only for its grace days" in operator.open("/admin/attention").section("delayed")


def test_a_scheduled_cancellation_and_a_pause_past_the_paid_time_are_told(world, customer):
    subscription = world.active(cancel_at="2027-06-01T00:00:00Z")
    world.act(subscription, "pause")
    page = customer.open(portal_url(world, subscription))
    assert "Access until 15 Feb 2027 Cancels on 1 Jun 2027" in page.text
    world.go_to("2027-02-15")
    assert "Your access has ended" in customer.open(portal_url(world, subscription)).text


def test_a_notice_is_shown_only_while_it_is_true(world, customer, operator):
    subscription = past_due(world, "insufficient balance")
    other = world.active(customer_id=subscription["customer_id"])
    world.act(other, "cancel")

    def check(visitor, page, notice, undo):
        assert notice in page.text
        undo()
        again = visitor.open(page.response.request.url)
        assert (again.status, notice in again.text) == (200, False)

    def decline():
        world.collect({key_of(subscription): "insufficient balance"})

    url = portal_url(world, subscription)
    check(customer, customer.open(url).press("Retry payment"), "We are trying", decline)
    retried = operator.subscription(subscription).press("Retry payment")
    check(operator, retried, "will be tried again", decline)
    world.act(subscription, "retry")
    world.collect()
    cancelled = customer.open(url).follow("Cancel subscription").press("Cancel subscription")
    check(customer, cancelled, "is cancelled.", lambda: world.act(subscription, "reactivate"))
    held = operator.open("/admin/attention").press("Hold billing", reason="moving")
    check(operator, held, "still settle", lambda: held.press("Release the hold"))
    plan = f"/admin/plans/{subscription['plan_id']}"
    archived = operator.open(plan).press("Archive")
    check(operator, archived, "plan is archived", lambda: operator.open(plan).press("Restore"))
