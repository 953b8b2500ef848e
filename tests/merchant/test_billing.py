"""The billing run, and promises 1 to 3: never twice, never after a stop, paid only if told."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from merchant.rules.alerts import AlertKind
from merchant.storage import controls
from tests.merchant import stubs
from tests.merchant.world import key_of, on_both_databases

pytestmark = on_both_databases


def test_first_payment_activates_and_sets_the_period(world):
    subscription = world.active()

    assert subscription["status"] == "active"
    assert subscription["current_period"] == {
        "start": "2027-01-15T00:00:00Z",
        "end": "2027-02-15T00:00:00Z",
    }
    assert world.events(subscription) == [
        "subscription.created",
        "payment_intent.created",
        "payment_method.attached",
        "subscription.authorized",
        "payment.received",
        "payment_intent.succeeded",
        "subscription.activated",
    ]
    (intent,) = world.history("payment_intents", subscription)
    assert (intent["status"], intent["amount_received"]) == ("succeeded", "29.99")
    assert intent["id"] == subscription["first_payment"]["payment_intent_id"]


def test_paid_period_is_not_charged_again_although_the_gateway_would_allow_it(world):
    subscription = world.active()
    world.go_to("2027-02-14T23:59:59Z")
    world.collect()
    assert world.signer.sent == [key_of(subscription)]

    world.wait(seconds=1)
    world.collect()
    assert len(world.signer.sent) == 2
    assert world.events(subscription)[-1] == "subscription.renewed"


def test_charge_in_flight_is_not_sent_again_however_long_it_takes(world):
    subscription = world.approved()
    world.run()
    world.wait(days=90)
    world.run()

    assert world.signer.sent == [key_of(subscription)]
    assert AlertKind.OUTCOME_UNKNOWN in world.alerts()


def test_racing_workers_send_each_charge_once(world):
    plan = world.plan()
    keys = [key_of(world.approved(plan)) for _ in range(12)]
    world.restart(MERCHANT_EVM_BATCH_SIZE="3")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: world.run("bill"), range(4)))

    assert sorted(world.signer.sent) == keys


@pytest.mark.parametrize("flag", [1, "1", 7, None, False])
def test_only_a_zero_flag_is_chargeable(world, flag):
    subscription = world.approved()
    world.gateway.rows[key_of(subscription)]["isChargeableCurrentCycle"] = flag
    world.run()
    assert world.signer.sent == []


@pytest.mark.parametrize("stop", ["cancel", "pause", "hold"])
def test_stop_stored_while_the_list_is_being_read_is_obeyed(world, stop):
    subscription = world.active()
    world.go_to("2027-02-15")

    def stop_first(request, answer):
        if "chargeable" in request.path and stop == "hold":
            with world.context.database.write() as tx:
                controls.hold_billing(tx, "a test", world.clock.now())
        elif "chargeable" in request.path:
            world.act(subscription, stop)

    world.gateway.intercept = stop_first
    world.run("bill")

    assert len(world.gateway.calls("chargeable")) == 2
    assert len(world.signer.sent) == 1


def test_cancel_stored_during_a_run_keeps_later_batches_from_charging(world):
    plan = world.plan()
    first, second = world.approved(plan), world.approved(plan)
    world.restart(SIGNER_KIND="vendor", MERCHANT_EVM_BATCH_SIZE="1")

    def cancel_second(request, answer):
        if request.method == "POST":
            world.act(second, "cancel")

    world.signer.intercept = cancel_second
    world.run("bill")
    assert world.signer.sent == [key_of(first)]


def test_payment_landing_after_a_cancel_is_honoured_and_revives_nothing(world):
    subscription = world.active()
    world.go_to("2027-02-15")
    world.run("bill")
    world.act(subscription, "cancel")
    world.wait(days=2)
    assert world.status(subscription) == "cancelled"  # nothing expires while a charge is open

    world.deliver(*world.land())

    subscription = world.read(subscription)
    assert subscription["status"] == "cancelled"
    assert subscription["effective_end"] == "2027-03-15T00:00:00Z"
    assert world.entitlements(subscription)["until"] == "2027-03-15T00:00:00Z"
    world.go_to("2027-03-16")
    world.collect()
    assert (world.status(subscription), len(world.signer.sent)) == ("expired", 2)


def test_signer_saying_charged_is_not_payment(world):
    subscription = world.approved()
    world.run("bill")
    world.signer.finish(world.signer.pending[0])
    world.run()

    (intent,) = world.history("payment_intents", subscription)
    assert (intent["status"], intent["attempts"][0]["status"]) == ("processing", "mined")
    assert world.history("payments") == []
    assert not world.entitlements(subscription)["has_access"]


def test_every_page_is_read_before_anything_is_sent(world):
    plan = world.plan()
    keys = [key_of(world.approved(plan)) for _ in range(7)]
    world.gateway.page_size = 2
    world.restart(MERCHANT_EVM_BATCH_SIZE="2")
    pages_read = []
    world.signer.intercept = lambda request, _: pages_read.append(
        (request.method, len(world.gateway.calls("chargeable")))
    )

    world.run("bill")

    assert sorted(world.signer.sent) == keys
    assert {pages for method, pages in pages_read if method == "POST"} == {4}


def test_pairs_stay_together_and_go_to_their_chain_s_route(world):
    evm, tron = world.plan(), world.plan(chain_id="136", chain_family="tvm")
    keys = [key_of(world.approved(plan)) for plan in (evm, tron, evm)]
    world.run("bill")

    bodies = {request.path: request.values for request in world.signer.calls("signSubscription")}
    first, second = bodies["/PayTool/EVM/signSubscription"], bodies["/PayTool/TVM/signSubscription"]
    assert (first["chainId"], first["subscriptionIds"]) == (139, [keys[0], keys[2]])
    assert first["userHashs"] == [stubs.digest(keys[0]), stubs.digest(keys[2])]
    assert (second["chainId"], second["subscriptionIds"]) == ("136", [keys[1]])
    wallet = world.gateway.rows[keys[1]]["fromAddress"]
    assert second["payers"] == [{"wallet": wallet, "token": stubs.TOKEN, "amount": "29990000"}]


def test_first_payment_pulled_at_approval_is_found_before_charging(world):
    subscription = world.approved()
    world.gateway.charge(key_of(subscription))
    world.run("bill")

    assert world.signer.sent == []
    assert world.status(subscription) == "active"


def test_charge_by_someone_else_is_found_before_renewing(world):
    subscription = world.active()
    world.go_to("2027-02-15")
    world.gateway.charge(key_of(subscription))
    world.run("bill")

    assert len(world.signer.sent) == 1
    assert world.read(subscription)["paid_through"] == "2027-03-15T00:00:00Z"


def test_first_charge_waits_until_its_row_can_be_read(world):
    subscription = world.approved()
    del world.gateway.rows[key_of(subscription)]["transferHash"]
    world.run("bill")

    assert world.signer.sent == []
    assert "row.tx_hash" in world.alerts()[AlertKind.ROWS_UNREADABLE].message


def test_outage_is_billed_once_for_the_period_that_holds_now(world):
    subscription = world.active()
    world.go_to("2027-02-16")
    world.go_to("2027-05-20")
    world.collect()
    world.collect()

    intents = world.history("payment_intents", subscription)
    assert [(each["status"], each["period"]["start"][:10]) for each in intents] == [
        ("succeeded", "2027-01-15"),
        ("cancelled", "2027-02-15"),
        ("succeeded", "2027-05-15"),
    ]


def test_gateway_is_not_asked_while_nothing_is_due(world):
    world.active()
    world.gateway.requests.clear()
    world.run("bill")
    assert world.gateway.requests == []


def test_hold_stops_billing_until_it_is_released(world):
    world.approved()
    with world.context.database.write() as tx:
        controls.hold_billing(tx, "a test", world.clock.now())
    world.run()
    assert world.signer.sent == []

    with world.context.database.write() as tx:
        controls.release_billing(tx)
    world.run()
    assert (len(world.signer.sent), world.alerts()) == (1, {})


def test_list_that_is_older_than_the_last_charge_permits_nothing(world):
    key = key_of(world.approved())
    before_the_charge = dict(world.gateway.rows[key])
    world.collect()
    world.go_to("2027-02-15")
    current, world.gateway.rows[key] = world.gateway.rows[key], before_the_charge

    world.run("bill")
    assert world.signer.sent == [key]
    world.gateway.rows[key] = current
    world.run("bill")
    assert world.signer.sent == [key, key]
