"""Free days, and complimentary subscriptions."""

import pytest

from tests.merchant import schemas
from tests.merchant.stories import access, approve_newest_link, past_due
from tests.merchant.world import on_both_databases


def charges_by(world, day):
    world.go_to(day)
    world.collect()
    return len(world.gateway.charges)


def test_free_days_move_the_next_charge_and_those_after_it(world):
    subscription = world.active()
    world.act(subscription, "extend", days=7)
    assert world.act(subscription, "extend", days=3)["next_payment_at"] == "2027-02-25T00:00:00Z"
    assert world.history("events")[-1]["data"]["gift"] == {
        "days": 3,
        "period": {"start": "2027-02-22T00:00:00Z", "end": "2027-02-25T00:00:00Z"},
    }
    assert (charges_by(world, "2027-02-24"), access(world, subscription)) == (1, "2027-02-25")
    assert (charges_by(world, "2027-02-25"), access(world, subscription)) == (2, "2027-03-25")
    assert "subscription.extended" in schemas.check_events(world.history("events"))
    assert world.alerts() == {}


def test_free_days_have_their_share_of_the_quota(world):
    subscription = world.active(world.plan(quota=280))
    world.act(subscription, "extend", days=7)
    assert world.entitlements(subscription)["quota"]["total"] == 280
    world.go_to("2027-02-15")
    assert world.entitlements(subscription)["quota"]["total"] == 70


def test_free_days_lengthen_a_trial(world):
    subscription = world.act(world.approved(world.plan(trial_days=5)), "extend", days=5)
    assert (subscription["status"], subscription["trial_end"][:10]) == ("trialing", "2027-01-25")
    assert [charges_by(world, day) for day in ("2027-01-24", "2027-01-25")] == [0, 1]


def test_free_days_end_dunning_and_start_now(world):
    subscription = past_due(world)
    world.go_to("2027-02-16")
    assert world.act(subscription, "extend", days=10)["status"] == "active"
    assert [charges_by(world, day) for day in ("2027-02-25", "2027-02-26")] == [1, 2]
    assert access(world, subscription) == "2027-03-26"


@pytest.mark.parametrize(("stop", "status"), [("cancel", "cancelled"), ("pause", "paused")])
def test_free_days_do_not_undo_a_stop(world, stop, status):
    subscription = world.active()
    world.act(subscription, stop)
    assert world.act(subscription, "extend", days=5)["status"] == status
    assert access(world, subscription) == "2027-02-20"
    assert (charges_by(world, "2027-02-21"), access(world, subscription)) == (1, None)


def test_change_of_plan_does_not_forfeit_days_given_after_its_link_was_made(world):
    subscription, other = world.active(), world.plan(gateway_plan_id=8)
    world.act(subscription, "items", plan_id=other["id"])
    world.act(subscription, "extend", days=28)
    approve_newest_link(world)
    assert world.read(subscription)["next_payment_at"][:10] == "2027-03-15"


def test_free_days_are_refused_where_they_would_mean_nothing_or_be_charged(world):
    once, ended = world.active(world.plan(interval_unit=None)), world.active()
    world.act(ended, "cancel", immediately=True)
    charging = world.active()
    unpaid = world.approved(world.plan(activate_on="approval"), auto_renew=False)
    for subscription in (world.link(), once, ended, unpaid, world.link(complimentary=True)):
        assert world.refusal(subscription, "extend", days=1) == (409, "invalid_state")
    for days in (0, -1, 3651, 1.5, "7", True, None):
        assert world.refusal(charging, "extend", days=days)[0] == 400
    world.go_to("2027-02-15")
    world.run("bill")
    assert world.refusal(charging, "extend", days=1) == (409, "payment_in_flight")


@on_both_databases
def test_complimentary_subscription_needs_no_gateway_and_is_never_billed(world):
    subscription = world.link(
        world.plan(quota=5, features=["pro"], trial_days=7), complimentary=True
    )
    assert (subscription["status"], world.gateway.requests) == ("active", [])
    assert (subscription["payment_url"], subscription["next_payment_at"]) == (None, None)
    world.act(subscription, "usage", quantity=5)
    assert world.refusal(subscription, "usage", quantity=1)[0] == 409

    world.go_to("2029-01-20")
    assert not world.run()
    shown = world.entitlements(subscription)
    assert (shown["has_access"], shown["until"], shown["features"]) == (True, None, ["pro"])
    assert shown["quota"]["remaining"] == 5
    assert (world.history("payment_intents"), world.signer.sent, world.alerts()) == ([], [], {})

    assert world.act(subscription, "cancel")["unsubscribe_url"] is None
    assert not world.entitlements(subscription)["has_access"]
    assert "subscription.access_ended" in schemas.check_events(world.history("events"))


def test_complimentary_subscription_may_have_an_end_which_free_days_move(world):
    subscription = world.link(complimentary=True, cancel_at="2027-03-01")
    world.act(subscription, "extend", days=4)
    assert access(world, subscription) == "2027-03-05"
    world.go_to("2027-03-05")
    assert access(world, subscription) is None
    assert world.events(subscription)[-1] == "subscription.access_ended"


def test_complimentary_subscription_refuses_what_concerns_billing(world):
    subscription, other = world.link(complimentary=True), world.plan(gateway_plan_id=8)
    for action in ("pause", "payment_link", "unsubscribe_link"):
        assert world.refusal(subscription, action) == (409, "complimentary")
    assert world.refusal(subscription, "items", plan_id=other["id"]) == (409, "complimentary")
    path = f"/subscriptions/{subscription['id']}"
    assert world.request("PATCH", path, {"auto_renew": True}).status_code == 409
    wish = {"plan_id": other["id"], "payer_info": {"agent_id": "a"}, "complimentary": True}
    refused = world.request("POST", "/subscriptions", wish | {"auto_pay_limit": "5"})
    assert (refused.status_code, refused.json["error"]["param"]) == (400, "auto_pay_limit")
    assert world.post("/subscriptions", **wish)["status"] == "active"


def test_complimentary_subscription_counts_as_subscribed(world):
    given = world.link(complimentary=True)
    wish = {"plan_id": given["plan_id"], "customer_id": given["customer_id"]}
    for more in ({}, {"complimentary": True}):
        assert (
            world.post("/subscriptions", **wish, **more, if_subscribed="reuse")["id"] == given["id"]
        )
        refused = world.request("POST", "/subscriptions", wish | more | {"if_subscribed": "refuse"})
        assert refused.json["error"]["code"] == "already_subscribed"


def test_complimentary_subscription_ends_when_its_plan_is_retired(world):
    given = world.link(complimentary=True)
    world.post(f"/plans/{given['plan_id']}/retire")
    world.run("timeline")
    assert world.events(given)[-2:] == ["subscription.cancelled", "subscription.access_ended"]
