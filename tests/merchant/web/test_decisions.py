"""What payers decide in the portal, and what the operator decides about prices."""

import pytest

from tests.merchant.stories import access
from tests.merchant.web.visitor import portal_url
from tests.merchant.world import key_of

ATTENTION = "/admin/attention"


def mispriced(world, amount):
    subscription = world.approved()
    world.collect(amount=amount)
    return subscription


def test_payer_approves_one_charge_above_their_limit(world, customer):
    subscription = world.approved(auto_pay_limit="10")
    page = customer.open(portal_url(world, subscription))
    assert page.press("Approve 29.99 USDT", amount="1").status == 409
    assert "The payment is approved" in page.press("Approve 29.99 USDT").text
    world.collect()
    world.go_to("2027-02-15")
    world.collect()
    assert world.gateway.charges == [key_of(subscription)]


def test_payer_cannot_release_a_charge_that_is_held_after_a_short_payment(world, customer):
    subscription = mispriced(world, 1_000_000)
    url, intent = portal_url(world, subscription), world.history("payment_intents")[-1]
    assert not [label for label in customer.open(url).labels if label.startswith("Approve")]
    form = {"intent_id": intent["id"], "amount": "29990000"}
    assert customer.client.post(f"{url}/{subscription['id']}/pay", data=form).status_code == 409


def test_payer_pauses_and_resumes_where_the_plan_allows_it(world, customer):
    subscription = world.active(world.plan(customer_can_pause=True))
    page = customer.open(portal_url(world, subscription)).press("Pause payments")
    assert (world.status(subscription), "at once" in page.text) == ("paused", False)
    world.go_to("2027-03-01")
    page = customer.open(portal_url(world, subscription))
    assert "Resuming charges 29.99 USDT at once" in page.text
    page.press("Resume")
    world.collect()
    assert access(world, subscription) == "2027-04-01"


@pytest.mark.parametrize("action", ["pause", "resume"])
def test_payer_cannot_pause_or_resume_on_other_plans(world, customer, action):
    subscription = world.active()
    if action == "resume":
        world.act(subscription, "pause")
    url = portal_url(world, subscription)
    assert not {"Pause payments", "Resume"} & set(customer.open(url).labels)
    assert customer.client.post(f"{url}/{subscription['id']}/{action}").status_code == 409


def test_operator_accepts_a_higher_price_and_the_payer_approves_it(world, operator, customer):
    subscription = mispriced(world, 1_299_900_000)
    assert "You were charged 1,299.90 USDT" in customer.open(portal_url(world, subscription)).text
    assert (
        not operator.open(ATTENTION).press("Make 1,299.90 USDT the price").section("price_mismatch")
    )
    world.go_to("2027-02-15")
    assert "has yet to approve the higher price" in operator.open(ATTENTION).section("held")
    page = customer.open(portal_url(world, subscription))
    assert "cost more than you were told" in page.text
    page.press("Approve 1,299.90 USDT")
    world.collect(amount=1_299_900_000)
    assert (access(world, subscription), world.alerts()) == ("2027-03-15", {})


def test_operator_accepts_one_short_payment(world, operator):
    subscription = mispriced(world, 25_000_000)
    operator.open(ATTENTION).press("Accept this payment")
    assert access(world, subscription) == "2027-02-15"
    assert "bought nothing" not in operator.subscription(subscription).text


def test_retiring_a_plan_has_to_be_confirmed(world, operator):
    subscription = mispriced(world, 25_000_000)
    page = operator.open(ATTENTION)
    assert page.press("Retire the plan").status == 400
    page.press("Retire the plan", checked="yes")
    assert world.status(subscription) == "cancelled"
    plan = operator.open(f"/admin/plans/{subscription['plan_id']}")
    assert ("Retired" in plan.text, "Restore" in plan.labels) == (True, False)


def test_new_link_for_a_subscriber_leads_to_their_subscription(world, operator):
    subscription = world.active()
    form, who = operator.open("/admin/new-link"), {"customer_id": subscription["customer_id"]}
    assert "already has this subscription" in form.press("Create link", **who).text
    assert len(world.history("subscriptions")) == 1
    form.press("Create link", if_subscribed="allow", **who)
    assert len(world.history("subscriptions")) == 2


def test_plan_form_sets_and_keeps_the_terms_for_unpaid_trials_and_pausing(world, operator):
    path = f"/plans/{world.plan()['id']}"
    typed = {"on_unpaid": "keep", "one_trial_per_wallet": "yes", "customer_can_pause": "yes"}
    operator.open(f"/admin{path}").press("Save", **typed)
    operator.open(f"/admin{path}").press("Save")
    assert [world.get(path)[name] for name in typed] == ["keep", True, True]


def test_preview_and_offer_say_what_is_forfeited(world, operator, customer):
    subscription = world.active()
    world.plan(name="Top", gateway_plan_id=8)
    world.wait(days=10)
    preview, words = operator.subscription(subscription).press("Preview"), "21 days, worth 20.32"
    assert words in preview.text
    preview.press("Make the link")
    assert words in customer.open(portal_url(world, subscription)).text
