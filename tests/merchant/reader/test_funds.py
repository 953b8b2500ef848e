"""What readings of wallets do to billing, and what they must never do."""

import pytest

from merchant.jobs import funds_watch
from merchant.jobs.turn import Turn
from merchant.reader import screening
from merchant.rules.alerts import AlertKind
from tests.merchant.reader.chain import PLENTY, approved_with
from tests.merchant.stubs import DAY, DROP, PRICE
from tests.merchant.world import key_of, on_both_databases


def warnings(world, subscription):
    events = world.history("events", subscription)
    return [each["data"]["funds"] for each in events if each["type"] == "subscription.funds_low"]


def look_at(world, time):
    world.go_to(time)
    world.run("funds")


def times_sent(world, subscription):
    return world.signer.sent.count(key_of(subscription))


@on_both_databases
def test_short_payer_is_warned_twice_declined_unsent_and_charged_after_a_top_up(
    world, chain, payer
):
    chain.hold(payer, balance=10_000_000)
    look_at(world, "2027-02-11T23:00Z")
    assert warnings(world, payer) == []
    for time in ("2027-02-12", "2027-02-13", "2027-02-14", "2027-02-14T20:00Z"):
        look_at(world, time)
    told = [(each["read_at"][:10], each["missing_balance"]) for each in warnings(world, payer)]
    assert told == [("2027-02-12", "19.99"), ("2027-02-14", "19.99")]

    for time in ("2027-02-15", "2027-02-16", "2027-02-18"):
        look_at(world, time)
        chain.collect()
    now = world.read(payer)
    assert (now["status"], now["failure"], now["retry_count"]) == ("past_due", "balance", 2)
    assert times_sent(world, payer) == 1
    attempt = world.history("payment_intents", payer)[-1]["attempts"][0]
    assert attempt["tx_hash"] is None
    assert attempt["reason"].startswith("insufficient balance: 10.00 USDT at block 101")

    chain.hold(payer, balance=PRICE)
    look_at(world, "2027-02-19")
    assert world.read(payer)["next_retry_at"] == now["next_retry_at"]
    chain.collect()
    assert (world.status(payer), times_sent(world, payer)) == ("active", 2)
    assert world.alerts() == {}


def test_payer_with_exactly_enough_is_not_warned(world, chain, payer):
    chain.hold(payer, PRICE, PRICE)
    look_at(world, "2027-02-14")
    assert warnings(world, payer) == []
    assert world.read(payer)["funds"] == {
        "read_at": "2027-02-14T00:00:00Z",
        "block": 101,
        "network": "Sepolia",
        "trusted": True,
        "balance": "29.99",
        "allowance": "29.99",
        "needed": "29.99",
        "payments_covered": 1,
        "missing_balance": "0.00",
        "missing_allowance": "0.00",
    }


@pytest.mark.parametrize("stop", ["cancel", "pause"])
def test_nobody_is_warned_of_a_charge_that_will_not_come(world, chain, payer, stop):
    chain.hold(payer, 0)
    world.act(payer, stop)
    look_at(world, "2027-02-14")
    assert warnings(world, payer) == []


def test_spent_allowance_is_its_own_cause(world, chain, payer):
    chain.hold(payer, allowance=PRICE - 1)
    look_at(world, "2027-02-14")
    assert warnings(world, payer)[0]["missing_allowance"] == "0.000001"
    world.go_to("2027-02-15")
    chain.collect()
    assert (world.read(payer)["failure"], times_sent(world, payer)) == ("allowance", 1)


def test_first_payment_is_read_for_too(world, chain, payer):
    newcomer = world.approved(payer["plan"])
    chain.hold(newcomer, 0)
    chain.collect()
    assert (world.read(newcomer)["failure"], times_sent(world, newcomer)) == ("balance", 0)
    chain.hold(newcomer)
    world.run("funds")
    chain.collect()
    assert world.status(newcomer) == "active"


def test_older_reading_declines_nobody(world, chain, payer):
    chain.hold(payer, 0)
    look_at(world, "2027-02-14T23:59Z")
    chain.stop()
    world.go_to("2027-02-15")
    chain.collect()
    chain.start()
    assert len(world.history("payments", payer)) == 2
    assert world.read(payer)["funds"]["missing_balance"] is None


def test_reading_that_has_aged_on_its_way_declines_nobody(world, chain, payer, monkeypatch):
    monkeypatch.setattr(screening, "FRESH_SECONDS", 0)
    chain.hold(payer, 0)
    world.go_to("2027-02-15")
    world.run("bill")
    assert times_sent(world, payer) == 2


def test_wrong_spender_changes_nothing_and_doctor_names_it(world, chain, cli):
    subscription = world.approved()
    chain.hold(subscription, allowance=0)
    chain.collect()
    look_at(world, "2027-02-14")
    world.go_to("2027-02-15")
    chain.collect()
    assert len(world.history("payments", subscription)) == 2
    assert warnings(world, subscription) == []
    funds = world.read(subscription)["funds"]
    assert (funds["trusted"], funds["missing_allowance"]) == (False, None)
    said = cli("doctor", code=1).output
    assert "read as short of allowance paid all the same (2 so far)" in said
    assert "Set `spender` in the reader's [chains.139]" in said

    chain.spender = "0x" + "c0" * 20
    chain.hold(subscription)
    assert "USDT on chain 139: not trusted yet" in cli("doctor", code=None).output
    world.go_to("2027-03-17")
    chain.collect()
    assert "USDT on chain 139 (Sepolia): trusted" in cli("doctor", code=None).output


def test_trust_does_not_pass_to_another_spender(world, chain, payer):
    chain.spender = "0x" + "c0" * 20
    chain.hold(payer, allowance=0)
    look_at(world, "2027-02-14")
    world.go_to("2027-02-15")
    chain.collect()
    assert (warnings(world, payer), times_sent(world, payer)) == ([], 2)


def test_failed_charge_earns_no_trust(world, chain):
    subscription = world.approved()
    world.collect({key_of(subscription): "paused"})
    world.run("funds")
    assert world.read(subscription)["funds"]["trusted"] is False


def test_plan_in_other_units_than_its_token_is_not_read(world, chain, payer):
    subscription = world.approved(world.plan(decimals=18))
    world.run("bill")
    assert (times_sent(world, subscription), world.read(subscription)["funds"]) == (1, None)


def refusing(status, name):
    return lambda request, answer: (status, {"code": 0, "msg": name, "data": None})


def about_another_wallet(request, answer):
    status, body = answer(request)
    body["data"]["funds"][0]["wallet"] = "0x" + "11" * 20
    return status, body


FAULTS = {
    "down": lambda request, answer: DROP,
    "node down": refusing(503, "node_down"),
    "behind": refusing(503, "node_stale"),
    "throttled": refusing(503, "busy"),
    "wrong secret": refusing(401, "bad_signature"),
    "unknown chain": refusing(400, "unknown_chain"),
    "not a reader": refusing(404, "not_found"),
    "garbage": lambda request, answer: (200, {"code": 1, "data": {"funds": "none"}}),
    "muddled": about_another_wallet,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_failing_reader_warns_nobody_and_delays_no_charge(world, chain, payer, fault):
    world.restart(MERCHANT_EVM_BATCH_SIZE="1")
    others = [world.active(payer["plan"]) for _ in range(4)]
    chain.hold(payer, 0)  # as a node would say that has missed a top-up
    chain.intercept = FAULTS[fault]
    look_at(world, "2027-02-14")
    world.go_to("2027-02-15")
    chain.requests.clear()
    assert world.run("bill") == {}
    assert len(chain.requests) <= 2  # once for each of the two batches in hand
    assert [times_sent(world, each) for each in (payer, *others)] == [2] * 5
    assert (warnings(world, payer), world.read(payer)["failure"]) == ([], None)
    assert list(world.alerts()) == ([] if fault == "throttled" else [AlertKind.READER_FAILING])
    chain.intercept = None
    world.run("chain_check")
    assert AlertKind.READER_FAILING not in world.alerts()


def test_slow_reader_is_waited_for_only_so_long(world, chain, payer, monkeypatch):
    others = [world.active(payer["plan"]) for _ in range(3)]
    world.restart(MERCHANT_BILL_SECONDS="0.000001")
    monkeypatch.setattr(screening, "LEAST_PATIENCE_SECONDS", 0)
    chain.at_a_time = 1
    chain.requests.clear()
    world.go_to("2027-02-15")
    world.run("bill")
    assert len(chain.requests) == 1
    assert [times_sent(world, each) for each in (payer, *others)] == [2] * 4


def test_answer_that_is_cut_short_is_asked_for_again(world, chain, payer):
    others = [world.active(payer["plan"]) for _ in range(4)]
    chain.at_a_time = 2
    for each in others:
        chain.hold(each, 0)
    look_at(world, "2027-02-14")
    assert [len(warnings(world, each)) for each in (payer, *others)] == [0, 1, 1, 1, 1]


def test_node_that_has_gone_back_in_blocks_is_not_believed(world, chain, payer):
    look_at(world, "2027-02-14T12:00Z")
    chain.hold(payer, 0)
    chain.block -= 10
    look_at(world, "2027-02-14T13:00Z")
    world.go_to("2027-02-15")
    chain.collect()
    assert (warnings(world, payer), times_sent(world, payer)) == ([], 2)


def test_node_that_has_yet_to_see_the_approval_declines_nobody(world, chain, payer):
    newcomer = world.approved(payer["plan"])
    chain.lag = 20
    chain.hold(newcomer, 0, 0)
    chain.collect()
    assert world.status(newcomer) == "active"


@pytest.mark.parametrize("held", [(None, None), (0, None), (None, 0)])
def test_token_that_gives_no_answer_reads_as_unknown(world, chain, payer, held):
    chain.hold(payer, *held)
    look_at(world, "2027-02-14")
    assert (warnings(world, payer), world.read(payer)["funds"]["balance"]) == ([], None)
    world.go_to("2027-02-15")
    chain.collect()
    assert len(world.history("payments", payer)) == 2


@on_both_databases
def test_shared_wallet_is_warned_of_the_sum_and_charged_for_what_it_covers(world, chain, payer):
    second = approved_with(world, payer)
    chain.collect()
    chain.hold(payer, PRICE + 10_000_000)
    look_at(world, "2027-02-13")
    for each in (payer, second):
        (told,) = warnings(world, each)
        assert (told["needed"], told["missing_balance"]) == ("59.98", "19.99")
    world.go_to("2027-02-15")
    chain.collect()
    assert [world.status(each) for each in (payer, second)] == ["active", "past_due"]
    assert times_sent(world, second) == 1


def test_money_that_a_charge_in_flight_will_take_is_not_spent_twice(world, chain, payer):
    world.restart(MERCHANT_EVM_BATCH_SIZE="1", SIGNER_KIND="vendor")
    second = approved_with(world, payer)
    chain.collect()
    chain.hold(payer, PRICE)
    world.go_to("2027-02-15")
    world.run("bill")
    assert (times_sent(world, second), world.read(second)["failure"]) == (1, None)
    world.deliver(*chain.land())
    chain.hold(payer, 0)
    world.run("bill")
    assert (times_sent(world, second), world.read(second)["failure"]) == (1, "balance")


@pytest.mark.parametrize("signer_kind", ["paycycle", "vendor"])
def test_wallet_that_is_short_explains_a_failure_with_no_reason(world, chain, payer, signer_kind):
    world.restart(SIGNER_KIND=signer_kind)
    world.go_to("2027-02-15")
    world.collect({key_of(payer): "execution reverted"})
    assert (world.status(payer), world.read(payer)["failure"]) == ("active", None)
    chain.hold(payer, 0)
    world.run("funds")
    assert (world.status(payer), world.read(payer)["failure"]) == ("past_due", "balance")
    intent = world.history("payment_intents", payer)[-1]
    assert (intent["status"], intent["attempts"][-1]["fault"]) == ("failed", "balance")


def test_wallet_that_reads_as_funded_and_still_fails_is_not_tried_in_a_loop(world, chain, payer):
    world.go_to("2027-02-15")
    for _ in range(5):
        world.collect({key_of(payer): "insufficient balance"})
        world.wait(seconds=600)
        world.run("funds")
    assert times_sent(world, payer) == 1 + 2


def test_wallet_that_lost_the_price_in_a_failed_charge_gets_no_extra_try(world, chain, payer):
    world.restart(SIGNER_KIND="vendor")
    world.go_to("2027-02-15")
    world.collect({key_of(payer): "insufficient balance"})
    chain.hold(payer, PLENTY - PRICE)
    for _ in range(2):
        world.run("funds", "bill")
    assert (world.status(payer), times_sent(world, payer)) == ("past_due", 2)


def test_wallets_are_read_more_often_the_nearer_their_charge_is(world, chain, payer):
    def readings_in(seconds):
        chain.requests.clear()
        for _ in range(seconds // 600):
            world.clock.time += 600
            funds_watch.watch_funds(world.context, Turn())
        return len(chain.requests)

    assert readings_in(DAY // 4) == 1  # what the payment left
    world.go_to("2027-02-09")
    assert readings_in(DAY // 4) == 1
    world.go_to("2027-02-13")
    assert readings_in(DAY // 4) == 6
    chain.hold(payer, 0, PLENTY)
    world.go_to("2027-02-15")
    chain.collect()
    assert readings_in(DAY // 4) == 36


def test_without_a_reader_billing_is_as_it_was(world, chain, payer):
    world.restart(MERCHANT_READER_URL="off")
    chain.hold(payer, 0)
    chain.requests.clear()
    world.go_to("2027-02-15")
    world.run()
    assert (times_sent(world, payer), chain.requests, world.alerts()) == (2, [], {})
