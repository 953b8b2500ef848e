"""A customer who subscribes to a product that they already have."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from merchant.rules.alerts import AlertKind
from merchant.storage import alerts
from tests.merchant.stories import approve_newest_link, past_due
from tests.merchant.world import key_of, on_both_databases


def again(world, subscription, **fields):
    same = {name: subscription[name] for name in ("plan_id", "customer_id")}
    return world.request("POST", "/subscriptions", same | fields)


def two_plans_of_one_product(world, **second):
    product = world.post("/products", name="Reports")["id"]
    return world.plan(product_id=product), world.plan(product_id=product, **second)


def test_customer_who_comes_back_after_a_decline_is_sent_to_the_portal(world):
    subscription = past_due(world)
    world.wait(days=4)
    reply = again(world, subscription, if_subscribed="reuse")
    assert (reply.status_code, reply.json["id"]) == (200, subscription["id"])
    assert "Retry payment" in world.app.test_client().get(reply.json["payment_url"]).text
    assert len(world.gateway.rows) == 1
    assert world.read(subscription)["payment_url"] is None


def test_subscribing_again_while_the_first_payment_is_pending_pays_once(world):
    subscription = world.approved()
    world.run("bill")
    assert "/portal/" in again(world, subscription, if_subscribed="reuse").json["payment_url"]
    world.collect()
    assert (len(world.history("subscriptions")), len(world.gateway.charges)) == (1, 1)


@pytest.mark.parametrize("approved", [[0], [1], [0, 1], [1, 0]])
def test_unapproved_subscription_gets_a_fresh_link_and_any_of_its_links_pays_once(world, approved):
    subscription = world.link()
    reply = again(world, subscription, if_subscribed="reuse")
    assert (reply.status_code, reply.json["id"]) == (200, subscription["id"])
    assert reply.json["payment_url"] not in (None, subscription["payment_url"])
    for position in approved:
        world.deliver(world.gateway.approve(list(world.gateway.rows)[position]))
        world.collect()
    assert (world.status(subscription), len(world.gateway.charges)) == ("active", 1)


def test_unapproved_subscription_moves_to_the_plan_and_options_now_asked_for(world):
    first, second = two_plans_of_one_product(world, gateway_plan_id=8, amount="300")
    subscription = world.link(first, metadata={"kept": True})
    options = {"plan_id": second["id"], "auto_renew": False}
    reused = again(world, subscription, if_subscribed="reuse", **options).json
    assert reused.items() >= {**options, "metadata": {"kept": True}}.items()
    intent = world.get(f"/payment_intents/{reused['first_payment']['payment_intent_id']}")
    assert intent["amount"] == "300.00"

    approve_newest_link(world)
    world.collect(amount=300_000_000)
    assert world.read(subscription)["access"]["plan_id"] == second["id"]


def test_refusal_names_the_subscription_and_asks_the_gateway_nothing(world):
    first, second = two_plans_of_one_product(world, gateway_plan_id=8)
    subscription = world.active(first)
    reply = again(world, subscription, plan_id=second["id"], if_subscribed="refuse")
    assert (reply.status_code, reply.json["error"]["code"]) == (409, "already_subscribed")
    assert subscription["id"] in reply.json["error"]["message"]
    assert len(world.gateway.rows) == 1


@pytest.mark.parametrize("choice", ["refuse", "reuse"])
def test_other_products_and_stopped_subscriptions_do_not_count(world, choice):
    subscription = world.active()
    other = world.plan(gateway_plan_id=8)["id"]
    assert again(world, subscription, plan_id=other, if_subscribed=choice).status_code == 201
    world.act(subscription, "cancel")
    assert again(world, subscription, if_subscribed=choice).status_code == 201


@on_both_databases
@pytest.mark.parametrize(("choice", "status"), [("reuse", 200), ("refuse", 409)])
def test_requests_that_arrive_together_make_one_subscription(world, choice, status):
    wanted = {"plan_id": world.plan()["id"], "customer_id": world.post("/customers")["id"]}
    with ThreadPoolExecutor(6) as pool:
        replies = list(pool.map(lambda _: again(world, wanted, if_subscribed=choice), range(6)))
    assert sorted(each.status_code for each in replies) == sorted([201] + [status] * 5)
    assert len(world.history("subscriptions")) == 1


def test_two_that_are_billed_side_by_side_are_alerted_until_one_stops(world):
    first = world.active()
    second = again(world, first).json
    assert not world.alerts()
    approve_newest_link(world)
    message = world.alerts()[AlertKind.DUPLICATE_SUBSCRIPTION].message
    assert first["id"] in message
    assert second["id"] in message
    world.act(first, "cancel")
    assert not world.alerts()


def test_alert_stays_while_two_of_three_are_still_billed(world):
    first = world.active()
    second, third = (world.active(first["plan"], customer_id=first["customer_id"]) for _ in "ab")
    world.act(third, "cancel", immediately=True)
    world.wait(days=1)
    assert second["id"] in world.alerts()[AlertKind.DUPLICATE_SUBSCRIPTION].message
    world.act(second, "cancel")
    assert not world.alerts()


@pytest.mark.parametrize("position", [0, 1])
@pytest.mark.parametrize("fields", [{"if_subscribed": "allow"}, {}])
def test_alert_returns_when_the_cancel_that_closed_it_is_undone(world, position, fields):
    first = world.active()
    both = first, world.active(first["plan"], customer_id=first["customer_id"], **fields)
    world.act(both[position], "cancel")
    world.act(both[position], "reactivate")
    assert list(world.alerts()) == ([] if fields else [AlertKind.DUPLICATE_SUBSCRIPTION])


def test_reactivating_beside_a_newer_subscription_is_alerted(world):
    first = world.active()
    world.act(first, "cancel")
    again(world, first, if_subscribed="reuse")
    approve_newest_link(world)
    world.collect()
    assert not world.alerts()
    world.act(first, "reactivate")
    assert list(world.alerts()) == [AlertKind.DUPLICATE_SUBSCRIPTION]


@pytest.mark.parametrize("fields", [{"if_subscribed": "allow"}, {}], ids=["allowed", "dismissed"])
def test_second_subscription_that_is_wanted_raises_no_alert_at_renewal(world, fields):
    again(world, world.active(), **fields)
    approve_newest_link(world)
    assert bool(world.alerts()) == (not fields)
    with world.context.database.write() as tx:
        for alert in world.alerts().values():
            alerts.solve(tx, alert.kind, alert.subject)
    world.collect()
    world.go_to("2027-02-15")
    world.collect()
    assert (len(world.gateway.charges), world.alerts()) == (4, {})


def test_late_approval_revives_nothing_for_a_customer_who_has_subscribed_afresh(world):
    first = world.active()
    world.act(first, "payment_link")
    late = world.gateway.approve(max(world.gateway.rows))
    world.deliver(world.gateway.revoke(key_of(first)))
    assert again(world, first, if_subscribed="reuse").status_code == 201
    world.deliver(late)
    assert world.status(first) == "cancelled"


def test_deleting_a_customer_names_the_subscriptions_that_are_still_billed(world):
    running = world.active()
    own = {"customer_id": running["customer_id"]}
    paused, cancelled = world.active(**own), world.active(**own)
    world.active(auto_renew=False, **own)
    world.active(world.plan(interval_unit=None), **own)
    unapproved = world.link(**own)
    world.act(paused, "pause")
    world.act(cancelled, "cancel")
    reply = world.call("DELETE", f"/customers/{running['customer_id']}")
    assert reply["archived"]
    assert reply["still_billed"] == [running["id"], paused["id"], unapproved["id"]]
