"""What events tell a backend that asks nothing."""

import pytest

from tests.merchant.stories import DRY, approve_newest_link, past_due
from tests.merchant.world import key_of

NO_ACCESS = {"granted": False, "until": None, "plan_id": None}


def data_of(world, type):
    return [event["data"] for event in world.history("events", type=type)]


def test_subscription_shows_its_plan_its_access_and_when_it_last_changed(world):
    plan = world.plan(features=["reports"])
    subscription = world.active(plan)
    assert (subscription["plan"], subscription["features"]) == (plan, ["reports"])
    given = {"granted": True, "until": "2027-02-15T00:00:00Z", "plan_id": plan["id"]}
    assert subscription["access"] == given
    world.wait(days=2)
    assert world.read(subscription)["updated_at"] == "2027-01-15T00:00:00Z"
    assert world.act(subscription, "pause")["updated_at"] == "2027-01-17T00:00:00Z"


def test_access_is_shown_as_it_is_now_while_the_worker_is_behind(world):
    subscription = world.active()
    world.act(subscription, "pause", resume_at="2027-02-16T00:00:00Z")
    world.clock.time += 33 * 86400
    assert world.entitlements(subscription)["has_access"]
    assert world.read(subscription)["access"]["granted"]
    assert world.history("subscriptions")[0]["access"]["granted"]


def grace_ends(world):
    return past_due(world), "2027-02-18"


def wait_ends(world):
    return world.active(), "2027-03-01"


def paused_time_ends(world):
    return world.act(world.active(), "pause"), "2027-02-15"


def cancelled_time_ends(world):
    return world.act(world.active(), "cancel"), "2027-02-15"


def last_period_ends(world):
    return world.active(auto_renew=False), "2027-02-15"


@pytest.mark.parametrize(
    "story", [grace_ends, wait_ends, paused_time_ends, cancelled_time_ends, last_period_ends]
)
def test_end_of_access_is_foretold_and_then_announced_once(world, story):
    subscription, end = story(world)
    world.go_to(end + "T00:00+00:00:01")
    last = [e for e in world.history("events") if e["type"].startswith("subscription.")][-1]
    assert last["data"]["access"]["until"] == f"{end}T00:00:00Z"
    assert data_of(world, "subscription.access_ended") == []
    for seconds in (1, 1, 86400):
        world.wait(seconds=seconds)
        (ended,) = data_of(world, "subscription.access_ended")
    assert (ended["id"], ended["access"], ended["features"]) == (subscription["id"], NO_ACCESS, [])


def test_cancelling_at_once_announces_the_end_of_access_only_where_there_was_any(world):
    had, never_had = world.active(), world.link()
    for each in (had, never_had):
        world.act(each, "cancel", immediately=True)
    assert [each["id"] for each in data_of(world, "subscription.access_ended")] == [had["id"]]


def test_editing_a_plan_s_features_tells_of_each_subscription_that_holds_it(world):
    plan = world.plan(features=["old"])
    staying, leaving = world.active(plan), world.active(plan)
    world.act(leaving, "items", plan_id=world.plan()["id"], retain_renewal_time=True)
    approve_newest_link(world)
    world.call("PATCH", f"/plans/{plan['id']}", {"features": ["new"]})
    world.wait()
    for each in (staying, leaving):
        assert world.history("events", each)[-1]["data"]["features"] == ["new"]


def test_sequence_rises_with_every_event_of_a_subscription(world):
    subscription = past_due(world)
    world.clock.time -= 86400
    world.act(subscription, "retry")
    world.deliver(world.gateway.charge(key_of(subscription), amount=1))
    events = world.history("events", subscription)
    assert "operator.alert" in world.events(subscription)
    sequences = [event["sequence"] for event in events]
    assert sequences == sorted(set(sequences))


def test_events_about_money_name_the_customer_the_intent_and_the_amount(world):
    subscription = past_due(world, DRY)
    world.wait(days=1)
    world.collect()
    intent = world.history("payment_intents")[-1]
    for type in ("subscription.past_due", "subscription.renewed"):
        (data,) = data_of(world, type)
        assert (data["payment_intent_id"], data["amount"]) == (intent["id"], "29.99")
    about_money = [e for e in world.history("events") if e["type"].startswith("payment")]
    assert len({event["type"] for event in about_money}) == 5
    assert {e["data"]["customer_id"] for e in about_money} == {subscription["customer_id"]}


def test_money_is_announced_once_even_if_it_bought_nothing(world):
    key = key_of(world.active(world.plan(interval_unit=None)))
    world.wait(days=2)  # or the next pay time would not move, and that reads as no charge
    second = world.gateway.charge(key)
    world.wait(days=2)
    short = world.gateway.charge(key, amount=5)
    world.deliver(second, short, second)
    payments = world.history("payments")
    assert [each["id"] for each in data_of(world, "payment.received")] == [
        each["id"] for each in payments
    ]
    assert [bool(each["payment_intent_id"]) for each in payments] == [1, 0, 0]
    assert sorted(each["amount_units"] for each in payments) == ["29990000", "29990000", "5"]


def overages(world):
    return [
        (each["period"]["start"][:10], each["period"]["end"][:10], each["quantity"])
        for each in (data["overage"] for data in data_of(world, "subscription.overage"))
    ]


def test_each_period_s_overage_is_reported_once_when_it_ends(world):
    subscription = world.active(world.plan(quota=10, over_quota="allow"))
    for quantity, end in ((14, "2027-02-15"), (10, "2027-03-15"), (11, "2027-04-15")):
        before = overages(world)
        world.act(subscription, "usage", quantity=quantity)
        assert overages(world) == before
        world.go_to(end)
        world.collect()
    assert overages(world) == [("2027-01-15", "2027-02-15", 4), ("2027-03-15", "2027-04-15", 1)]


@pytest.mark.parametrize("how", ["cancel", "bill now", "credit"])
def test_overage_is_reported_when_a_period_is_cut_short(world, how):
    subscription = world.active(world.plan(quota=10, over_quota="allow"))
    world.act(subscription, "usage", quantity=13)
    world.wait(days=5)
    if how == "cancel":
        world.act(subscription, "cancel", immediately=True)
    else:
        option = {"pro_rata_credit": how == "credit"}
        world.act(subscription, "items", plan_id=world.plan(quota=5)["id"], **option)
        approve_newest_link(world)
        world.collect()
    world.go_to("2027-03-01")
    assert overages(world) == [("2027-01-15", "2027-01-20", 3)]


def test_overage_in_a_grace_that_is_never_paid_for_is_reported_at_expiry(world):
    subscription = past_due(world, quota=10, over_quota="allow", retry_days=[])
    world.act(subscription, "usage", quantity=12)
    world.go_to("2027-02-18")
    assert overages(world) == [("2027-02-15", "2027-02-18", 2)]
