"""Renewals that wait to share a transaction."""

import pytest
from pydantic import ValidationError

from merchant.health import judgement
from merchant.rules import gathering
from merchant.rules.calendar import DAY, HOUR, Interval
from merchant.settings import Settings
from tests.merchant.stories import DRY, approve_newest_link
from tests.merchant.world import at, key_of, on_both_databases


def keep_a_fixed_schedule(world):
    """The stub counts from the last charge. This one counts from the last pay time."""
    charge = world.gateway.charge

    def on_schedule(id, *rest):
        row = world.gateway.rows[id]
        step = world.gateway.interval
        following = (
            row["nextPayTime"] + ((world.clock.now() - row["nextPayTime"]) // step + 1) * step
        )
        callback = charge(id, *rest)
        row["nextPayTime"] = callback["nextPayTime"] = following
        return callback

    world.gateway.charge = on_schedule


def subscribe(world, plan, when, **fields):
    """Approved a minute before `when`, at which it pays and from which its periods count."""
    world.wait(seconds=at(when) - 60 - world.clock.now())
    subscription = world.approved(plan, **fields)
    world.wait(seconds=60)
    world.collect()
    return subscription


def billed_at(world, when):
    """The gateway keys that are sent then, and settled."""
    world.go_to(when)
    before = len(world.signer.sent)
    world.collect()
    return world.signer.sent[before:]


def late(world):
    with world.context.database.read() as tx:
        found = judgement.judge(tx, world.context.settings, world.clock.now())
    return [each.cause for each in found if each.name == "charges_waiting"]


@pytest.fixture
def shop(world):
    world.restart(MERCHANT_GATHER_HOURS="24")
    world.gateway.guarded = True
    keep_a_fixed_schedule(world)
    return world


@on_both_databases
def test_renewals_leave_together_when_the_first_has_waited_long_enough(shop):
    plan = shop.plan()
    early, later = (subscribe(shop, plan, f"2027-03-15T{hour}:00Z") for hour in ("01", "09"))
    batches, calls = len(shop.signer.batches), len(shop.gateway.requests)

    assert billed_at(shop, "2027-04-16T00:59Z") == []
    assert len(shop.gateway.requests) == calls
    assert shop.entitlements(early)["has_access"]
    assert (late(shop), shop.alerts()) == ([], {})

    assert billed_at(shop, "2027-04-16T01:00Z") == [key_of(early), key_of(later)]
    assert len(shop.signer.batches) == batches + 1
    assert shop.read(early)["paid_through"] == "2027-05-15T01:00:00Z"
    assert "subscription.access_ended" not in shop.events(early)


def test_nothing_waits_unless_it_is_set(world):
    keep_a_fixed_schedule(world)
    subscription = subscribe(world, world.plan(), "2027-03-15")
    assert billed_at(world, "2027-04-15") == [key_of(subscription)]


def test_first_payment_never_waits_and_takes_its_own_chain_s_renewals_along(shop):
    plan = shop.plan()
    near = subscribe(shop, plan, "2027-03-15")
    subscribe(shop, shop.plan(gateway_plan_id=8, chain_id=136, chain_family="tvm"), "2027-03-15")
    assert billed_at(shop, "2027-04-15T01:00Z") == []
    newcomer = shop.approved(plan)
    assert set(billed_at(shop, "2027-04-15T01:00Z")) == {key_of(near), key_of(newcomer)}


def test_first_payment_after_a_trial_never_waits(shop):
    plan = shop.plan(trial_days=7)
    subscribe(shop, plan, "2027-03-01")
    assert billed_at(shop, "2027-03-08")  # which shows how the contract counts
    subscription = subscribe(shop, plan, "2027-03-15")
    assert billed_at(shop, "2027-03-22") == [key_of(subscription)]


def test_first_payment_of_another_wallet_never_waits(shop):
    subscription = subscribe(shop, shop.plan(), "2027-03-15")
    shop.go_to("2027-04-10")
    shop.act(subscription, "payment_link")
    key = approve_newest_link(shop)
    assert billed_at(shop, "2027-04-15") == [key]


def test_payment_that_restores_access_after_a_pause_never_waits(shop):
    subscription = subscribe(shop, shop.plan(), "2027-03-15")
    shop.act(subscription, "pause")
    shop.go_to("2027-04-20")
    shop.act(subscription, "resume")
    assert billed_at(shop, "2027-04-20") == [key_of(subscription)]


@pytest.mark.parametrize("reason", [DRY, "node is down"])
def test_retry_never_waits(shop, reason):
    plan = shop.plan()
    subscription = subscribe(shop, plan, "2027-03-15")
    shop.go_to("2027-04-15")
    shop.approved(plan)  # takes the renewal along, well within its wait
    shop.collect({key_of(subscription): reason})
    if reason == DRY:
        shop.act(subscription, "retry")
    assert billed_at(shop, "2027-04-15T00:05Z") == [key_of(subscription)]


def test_charge_that_was_just_approved_never_waits(shop):
    subscription = subscribe(shop, shop.plan(), "2027-03-15")
    shop.call("PATCH", f"/subscriptions/{subscription['id']}", {"auto_pay_limit": "1"})
    assert billed_at(shop, "2027-04-15") == []
    shop.post(f"/payment_intents/{shop.history('payment_intents')[-1]['id']}/pay")
    assert billed_at(shop, "2027-04-15") == [key_of(subscription)]


def test_full_batch_leaves_and_the_newest_renewal_waits_on(shop):
    shop.restart(MERCHANT_EVM_BATCH_SIZE="2")
    plan = shop.plan()
    keys = [key_of(subscribe(shop, plan, f"2027-03-15T0{hour}:00Z")) for hour in range(3)]
    assert billed_at(shop, "2027-04-15T03:00Z") == keys[:2]


def test_charge_that_the_contract_does_not_allow_yet_takes_nobody_along(shop):
    plan = shop.plan()
    subscribe(shop, plan, "2027-03-15")
    shop.go_to("2027-04-15T02:00Z")
    newcomer = shop.approved(plan)
    shop.gateway.rows[key_of(newcomer)]["nextPayTime"] += HOUR
    assert billed_at(shop, "2027-04-15T02:00Z") == []


@pytest.mark.parametrize(
    ("terms", "options", "waits_until", "leaves_at"),
    [
        ({"max_wait_days": 1}, {}, "11:59", "12:00"),
        ({}, {"cancel_at": "2027-04-15T06:00:00Z"}, "04:58", "04:59"),
    ],
    ids=["access would end", "it would be cancelled"],
)
def test_wait_is_cut_short(shop, terms, options, waits_until, leaves_at):
    subscription = subscribe(shop, shop.plan(**terms), "2027-03-15", **options)
    assert billed_at(shop, f"2027-04-15T{waits_until}Z") == []
    assert billed_at(shop, f"2027-04-15T{leaves_at}Z") == [key_of(subscription)]


def test_plan_that_gives_no_access_past_its_due_date_never_waits(shop):
    subscription = subscribe(shop, shop.plan(max_wait_days=0), "2027-03-15")
    assert billed_at(shop, "2027-04-15") == [key_of(subscription)]


def test_daily_plan_waits_for_half_of_its_day_at_most(shop):
    shop.gateway.interval = DAY
    subscription = subscribe(shop, shop.plan(interval_unit="day"), "2027-03-15")
    assert billed_at(shop, "2027-03-16T11:59Z") == []
    assert billed_at(shop, "2027-03-16T12:00Z") == [key_of(subscription)]


def test_cancel_during_the_wait_is_obeyed(shop):
    subscription = subscribe(shop, shop.plan(), "2027-03-15")
    assert billed_at(shop, "2027-04-15T01:00Z") == []
    shop.act(subscription, "cancel")
    assert billed_at(shop, "2027-04-16") == []


def test_contract_that_counts_from_the_last_charge_is_given_only_the_slack(world):
    world.restart(MERCHANT_GATHER_HOURS="72")
    world.gateway.guarded = True
    key = key_of(subscribe(world, world.plan(), "2027-07-15"))

    # 15 August to 15 September has a day more than the contract's 30. The next month has none.
    assert billed_at(world, "2027-08-15T22:58Z") == []
    assert billed_at(world, "2027-08-15T22:59Z") == [key]
    assert billed_at(world, "2027-09-15") == [key]
    assert billed_at(world, "2027-10-15") == []
    assert billed_at(world, "2027-10-15T22:59Z") == [key]
    assert billed_at(world, "2027-11-15") == [key]


def test_contract_that_counts_our_own_period_from_the_last_charge_leaves_no_slack(world):
    world.restart(MERCHANT_GATHER_HOURS="24")
    plan = world.plan(interval_unit="day", interval_count=30)
    subscription = subscribe(world, plan, "2027-03-01")
    assert billed_at(world, "2027-03-31") == [key_of(subscription)]


def test_calendar_month_from_the_last_charge_is_not_taken_for_28_days():
    paid = at("2027-02-10")
    february = gathering.PastCharge(paid, paid + 30, paid - 60, at("2027-03-10") + 12)
    assert gathering.cadence(Interval("month", 1), [february]) is None
    assert gathering.cadence(Interval("month", 1), []) is None


def test_charge_that_was_whole_days_late_does_not_pass_for_a_fixed_schedule():
    paid = at("2027-03-10")
    charge = gathering.PastCharge(paid - 5, paid + 30, paid - DAY, paid + 30 * DAY)
    assert not gathering.cadence(Interval("month", 1), [charge]).is_fixed


def test_wait_ends_before_a_cycle_of_a_fixed_schedule_is_forfeited(shop):
    # The contract's cycles begin at 06:00, every 30 days from the approval: so on 1 April.
    shop.go_to("2027-01-31T06:00Z")
    key = key_of(shop.approved(shop.plan(), billing_cycle_anchor="2027-03-01T00:00:00Z"))
    assert billed_at(shop, "2027-03-01") == [key]
    assert billed_at(shop, "2027-04-01T04:58Z") == []
    assert billed_at(shop, "2027-04-01T04:59Z") == [key]


@on_both_databases
def test_health_counts_a_gathered_renewal_s_delay_from_the_end_of_its_wait(shop):
    subscribe(shop, shop.plan(), "2027-03-15")
    assert billed_at(shop, "2027-04-15T00:01Z") == []
    shop.signer.stop()
    shop.go_to("2027-04-16T00:59Z")
    shop.run("bill")
    assert late(shop) == []
    shop.go_to("2027-04-16T01:01Z")
    assert late(shop) == ["1 charge has been due for over 1 hour"]
    shop.signer.start()


def test_health_gives_a_first_payment_no_longer_than_before(shop):
    plan = shop.plan()
    subscribe(shop, plan, "2027-03-15")
    assert billed_at(shop, "2027-04-15") == []
    shop.approved(plan)
    shop.go_to("2027-04-15T01:01Z")
    assert late(shop) == ["1 charge has been due for over 1 hour"]


@pytest.mark.parametrize("hours", ["-1", "169", "nan", "a day"])
def test_impossible_wait_is_refused(world, hours):
    with pytest.raises(ValidationError, match="MERCHANT_GATHER_HOURS"):
        Settings.model_validate(world.env | {"MERCHANT_GATHER_HOURS": hours})
