"""The customer's pages, and the pages to which the gateway redirects."""

import pytest

from merchant import links
from merchant.web import portal
from tests.merchant.stories import past_due
from tests.merchant.web.visitor import Visitor, portal_url
from tests.merchant.world import key_of, on_both_databases

ACTIONS = ("cancel", "reactivate", "retry", "wallet", "revoke")


def return_url(world):
    """What the gateway was last told to redirect to."""
    values = world.gateway.calls("/create")[-1].values
    return values[world.context.profile["request.return_url"]]


@on_both_databases
def test_it_shows_the_plan_next_payment_quota_and_every_payment(world, customer, monkeypatch):
    monkeypatch.setattr(portal, "PAYMENTS_PER_PAGE", 1)
    subscription = world.active(world.plan(quota=1000))
    world.go_to("2027-02-15")
    world.collect()
    world.act(subscription, "usage", quantity=240)
    page = customer.open(portal_url(world, subscription))
    assert page.section(subscription["id"]).startswith(
        "Pro Active 29.99 USDT per month Next payment 15 Mar 2027 Quota 240 of 1,000 used"
    )
    first, second = (payment["tx_hash"] for payment in world.history("payments"))
    assert page.section("history").endswith(f"15 Feb 2027 Receipt Pro {second} 29.99 USDT Older")
    assert f"15 Jan 2027 Receipt Pro {first} 29.99 USDT" in page.follow("Older").section("history")


def test_an_empty_wallet_is_told_to_add_funds_and_can_retry(world, customer):
    subscription = past_due(world, "insufficient balance")
    page = customer.open(portal_url(world, subscription))
    assert "Add funds to your wallet" in page.text
    assert "next try is on 16 Feb 2027 . You keep access until 18 Feb 2027" in page.text
    assert "Approve again" not in page.labels
    waiting = page.press("Retry payment")
    assert "waiting for confirmation" in waiting.text
    assert "Retry payment" not in waiting.labels
    world.collect()
    assert world.status(subscription) == "active"


def test_a_customer_cannot_spend_the_merchants_gas_on_endless_retries(world, customer):
    subscription = past_due(world, "insufficient balance")
    page, statuses = customer.open(portal_url(world, subscription, expires_in=200_000)), []
    for _ in range(6):
        statuses.append(page.press("Retry payment").status)
        world.collect({key_of(subscription): "insufficient balance"})
    assert statuses == [200] * 4 + [409] * 2
    assert len(world.signer.sent) == 1 + 5
    world.wait(days=1)
    assert page.press("Retry payment").status == 200


def test_a_spent_allowance_is_told_to_approve_again_which_settles_the_debt(world, customer):
    subscription = past_due(world, "insufficient allowance")
    page = customer.open(portal_url(world, subscription))
    assert "Add funds" not in page.text
    assert "Retry payment" in page.labels
    left = page.press("Approve again", follow=False)
    assert left.response.location == world.read(subscription)["payment_url"]
    world.deliver(world.gateway.approve(max(world.gateway.rows)))
    assert "Waiting for confirmation" in customer.open(return_url(world)).text
    world.collect()
    assert "You are subscribed" in customer.open(return_url(world)).text


def test_our_own_failure_is_not_blamed_on_the_customer(world, customer):
    page = customer.open(portal_url(world, past_due(world, "paused")))
    assert "Pro Active 29.99 USDT per month Next payment Due now" in page.text


def test_cancel_reactivate_and_then_revoke(world, customer):
    subscription = world.active()
    question = customer.open(portal_url(world, subscription)).follow("Cancel subscription")
    assert "You keep access until 15 Feb 2027" in question.text
    assert world.status(subscription) == "active"
    question.press("Cancel subscription").press("Reactivate")
    assert world.status(subscription) == "active"
    left = question.press("Cancel subscription").press("Revoke the allowance", follow=False)
    assert left.response.location == f"https://pay.example/unsubscribe?id={key_of(subscription)}"
    back = customer.open(return_url(world))
    assert back.text.startswith("Waiting for confirmation")
    world.deliver(world.gateway.revoke(key_of(subscription)))
    back = customer.open(return_url(world))
    assert back.text.startswith("The allowance is revoked")
    assert back.follow("Back to your subscriptions").labels == []


def test_a_cancel_needs_no_gateway_and_a_failed_revoke_says_to_try_again(world, customer):
    subscription = world.active()
    world.gateway.intercept = lambda request, answer: (500, {"code": 500, "msg": "inner detail"})
    page = customer.open(portal_url(world, subscription)).follow("Cancel subscription")
    failed = page.press("Cancel subscription").press("Revoke the allowance")
    assert (failed.status, world.status(subscription)) == (502, "cancelled")
    assert "try again in a few minutes" in failed.text
    assert "inner detail" not in failed.text


def test_a_change_of_wallet_makes_one_link_and_offers_to_revoke_the_old_one(world, customer):
    subscription = world.active()
    url = portal_url(world, subscription)
    left = [customer.open(url).press("Change wallet", follow=False) for _ in range(2)]
    assert left[0].response.location == left[1].response.location
    new = max(world.gateway.rows)
    world.deliver(world.gateway.approve(new))
    page = customer.open(url)
    assert f"15 Feb 2027 Wallet {world.gateway.rows[new]['fromAddress']}" in page.text
    assert page.press("Revoke it", follow=False).response.location.endswith(
        f"={key_of(subscription)}"
    )


def test_the_return_page_waits_for_the_gateway_and_not_for_the_signer(world, customer):
    subscription = world.link()
    url = return_url(world)

    def is_waiting():
        page = customer.open(url)
        waiting = page.text.startswith("Waiting for confirmation")
        assert ("Refresh" in page.response.headers) is waiting
        return waiting

    assert is_waiting()
    assert world.status(subscription) == "pending"
    world.deliver(world.gateway.approve(key_of(subscription)))
    world.run("bill")
    callbacks = world.land()
    world.run("tracking")
    assert is_waiting()
    world.deliver(*callbacks)
    assert not is_waiting()
    assert "The next payment is on 15 Feb 2027" in customer.open(url).text


def test_the_return_page_tells_of_a_trial_a_decline_and_a_lapse(world, customer):
    world.approved(world.plan(trial_days=14))
    assert "Your trial lasts until 29 Jan 2027" in customer.open(return_url(world)).text
    world.collect({key_of(world.approved()): "insufficient balance"})
    assert "Add funds" in customer.open(return_url(world)).text
    world.link()
    world.wait(seconds=7200)
    world.run("reconcile")
    assert "The link expired" in customer.open(return_url(world)).text


def test_the_return_page_leads_only_to_the_portal_that_this_browser_came_from(world, customer):
    customer.open(portal_url(world, world.active())).press("Change wallet", follow=False)
    own = return_url(world)
    world.link()
    assert customer.open(own).href("Back to your subscriptions")
    assert "/portal/" not in customer.open(return_url(world)).response.text
    assert "/portal/" not in Visitor(world.app).open(own).response.text


def test_one_customers_link_reaches_nothing_of_anothers(world, customer):
    ours, theirs = world.active(), world.active(world.plan(name="Secret plan"))
    url, before = portal_url(world, ours), (world.read(theirs), len(world.gateway.requests))
    for page in (customer.open(url), customer.open(url, before="z")):
        for private in (
            "Secret plan",
            theirs["id"],
            world.history("payments", theirs)[0]["tx_hash"],
        ):
            assert private not in page.response.text
    for method, action in [("GET", "cancel"), *(("POST", each) for each in ACTIONS)]:
        real, invented = (
            customer.client.open(f"{url}/{id}/{action}", method=method)
            for id in (theirs["id"], "sub_0")
        )
        assert (real.status_code, real.text) == (404, invented.text)
    borrowed = {"authorization_id": theirs["authorization"]["id"]}
    assert customer.client.post(f"{url}/{ours['id']}/revoke", data=borrowed).status_code == 404
    assert (world.read(theirs), len(world.gateway.requests)) == before


@pytest.mark.parametrize("page", ["portal", "subscribed", "unsubscribed"])
def test_an_altered_or_expired_link_shows_nothing(world, customer, page):
    subscription, settings, now = world.active(), world.context.settings, world.clock.now()
    authorization = subscription["authorization"]["id"]
    urls = {
        "portal": portal_url(world, subscription),
        "subscribed": links.approved_url(settings, authorization, now),
        "unsubscribed": links.revoked_url(settings, authorization, now),
    }
    tokens = {name: url.rpartition("/")[2] for name, url in urls.items()}
    token = tokens.pop(page)
    altered = [token[:n] + ("1" if c == "0" else "0") + token[n + 1 :] for n, c in enumerate(token)]
    answers = set()

    def visit(token):
        response = customer.client.get(f"/{page}/{token}")
        answers.add((response.status_code, response.text))

    for each in (*altered, *tokens.values(), token[:-1], token.upper(), "é", "%00", ".."):
        visit(each)
    assert customer.open(urls[page]).status == 200
    world.clock.time += links.PORTAL_SECONDS if page == "portal" else links.RETURN_SECONDS
    visit(token)
    ((status, text),) = answers
    assert (status, "This link is not valid" in text, "29.99" in text) == (404, True, False)


def test_a_page_left_open_past_its_links_expiry_changes_nothing(world, customer):
    subscription = world.active()
    url = portal_url(world, subscription, expires_in=60)
    world.wait(seconds=60)
    for action in ACTIONS:
        assert customer.client.post(f"{url}/{subscription['id']}/{action}").status_code == 404
    assert world.read(subscription) == subscription
