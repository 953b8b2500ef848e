"""Counts that cannot be believed, and transactions that the signer did not sign."""

import threading

import pytest

from contracts_abi import reference
from sandbox.chains.billing import calldata
from tests.signer.anvil import (
    COUNT,
    SEND,
    deploy,
    fields,
    mine,
    pending_count,
    send_with_our_key,
    sent_fields,
    set_base_fee,
    stop_mining,
    swallow,
)
from tests.signer.commands import doctor, operate
from tests.signer.proxy import HANG_UP, Http
from tests.signer.rig import GWEI, results, user_hash
from tests.tools import SLACK, wait_until

NO_EVENTS = {"events": {"charged": "", "failed": ""}}


def nonces(rig):
    return [fields(raw)["nonce"] for raw in rig.sent()]


@pytest.mark.parametrize("count", [1_000_000_001, 500, 2**200])
def test_an_absurd_pending_count_sets_no_nonce_and_blocks_nothing(evm, count):
    rig = evm()
    pending_count(rig, lambda call: call.result(hex(count)))
    rig.start(bump_after_seconds=0.05).bill([1])
    rig.bill([2], "b")
    assert rig.final()["state"] == rig.final("b")["state"] == "confirmed"
    assert (set(nonces(rig)), rig.alerts()) == ({0, 1}, {})


def test_an_absurd_mined_count_has_to_hold_for_a_numbered_block_too(evm):
    rig = evm()
    rig.proxy.rules[COUNT] = lambda call: (
        call.forward() if call.params[1].startswith("0x") else call.result(hex(1_000_000_001))
    )
    rig.start().bill([1])
    assert nonces(rig) == [0]


def test_the_operator_gets_out_of_a_nonce_that_can_never_be_reached(evm):
    rig = evm()
    rig.proxy.rules[COUNT] = lambda call: call.result(hex(1_000_000_001))
    rig.start(bump_after_seconds=0.05).bill([1])
    rig.proxy.rules.clear()
    assert "abandon batch a" in rig.alert("nonce_gap")
    rig.bill([2], "b")
    assert rig.final("b")["state"] == "confirmed"

    operate(rig, "abandon a")
    assert rig.final()["state"] == "dropped"
    rig.bill([1], "c")
    assert (rig.final("c")["state"], set(nonces(rig))) == ("confirmed", {1_000_000_001, 0, 1})


def test_a_wide_gap_is_filled_only_when_the_operator_says_so(evm):
    rig = evm()
    rig.proxy.rules[COUNT] = lambda call: call.result(hex(20))
    rig.start(bump_after_seconds=0.2).bill([1])
    rig.proxy.rules.clear()
    assert "20 no-ops would fill the gap" in rig.alert("nonce_gap")
    assert set(nonces(rig)) == {20}
    assert operate(rig, "outbid").count("Sent a no-op") == 20
    assert rig.final()["state"] == "confirmed"


def test_no_ops_that_fill_a_gap_stay_within_the_budget(evm):
    rig = evm()
    rig.proxy.rules[COUNT] = lambda call: call.result(hex(10))
    rig.start().bill([1])
    rig.stop()
    rig.proxy.rules.clear()
    rig.start(bump_after_seconds=0.05, daily_fee_budget="0.0000001").alert("budget_spent")
    assert set(nonces(rig)) == {10}


@pytest.mark.parametrize(
    "failure",
    [
        lambda call: call.error("unsupported"),
        lambda call: Http(500),
        lambda call: call.result(None),
    ],
    ids=["error", "status", "null"],
)
def test_a_provider_that_fails_only_the_pending_tag_still_bills(evm, failure):
    rig = evm()
    pending_count(rig, failure)
    stop_mining(rig)
    rig.start().bill([1])
    rig.bill([2], "b")
    mine(rig)
    assert rig.final()["state"] == rig.final("b")["state"] == "confirmed"
    assert (nonces(rig), rig.alerts()) == ([0, 1], {})
    assert doctor(rig)["rpc 1"].startswith("warning: gives no usable count")


def test_a_provider_that_throttles_only_the_pending_tag_still_bills(evm, monkeypatch):
    monkeypatch.setattr("signer.rpc.endpoints.THROTTLE_PATIENCE", 1.2)
    rig = evm()
    pending_count(rig, lambda call: Http(429))
    rig.start()
    wait_until(lambda: rig.status()["balance"])
    rig.bill([1])
    assert rig.final()["state"] == "confirmed"


def test_a_provider_that_fails_only_its_suggestion_of_a_tip_still_bills(evm):
    rig = evm()
    rig.proxy.rules["eth_maxPriorityFeePerGas"] = lambda call: Http(502)
    rig.start().bill([1])
    assert rig.final()["state"] == "confirmed"


def test_a_pending_tag_that_hangs_is_not_waited_for_again(evm):
    rig, release = evm(), threading.Event()
    pending_count(rig, lambda call: release.wait(30) and HANG_UP)
    rig.start(rpc_timeout_seconds=2 * SLACK).bill([1])
    rig.proxy.calls.clear()
    rig.bill([2], "b")
    release.set()
    assert "pending" not in {call.params[1] for call in rig.proxy.seen(COUNT)}


def leave_underpriced(rig, price):
    """A transaction that the pool keeps, as geth's would, and replaces only for a tenth more."""
    stop_mining(rig)
    data = calldata(reference.CHARGE, [1], [user_hash(1)])
    send_with_our_key(rig, 0, rig.billing.address, data, price)

    def as_geth(call):
        sent = sent_fields(call)
        too_little = sent["nonce"] == 0 and sent["maxPriorityFeePerGas"] < price * 1.1
        return call.error("replacement transaction underpriced") if too_little else call.forward()

    rig.proxy.rules[SEND] = as_geth


def pool_holds_a_no_op(rig):
    [waiting] = rig.chain.rpc("txpool_content")["pending"].values()
    return waiting["0"]["input"] == "0x"


def test_a_strangers_waiting_transaction_stops_signing_until_it_is_outbid(evm):
    rig = evm()
    set_base_fee(rig, GWEI)
    leave_underpriced(rig, 30 * GWEI)
    refusal = rig.start().refusal([1])
    assert (refusal["msg"], "outbid 0" in refusal["description"]) == ("foreign_pending", True)
    assert (rig.health(), rig.sent()) == (["foreign_pending"], [])
    assert "holds up nothing" in operate(rig, "outbid 5")

    assert "Sent a no-op for nonce 0" in operate(rig, "outbid 0")
    wait_until(lambda: fields(rig.sent()[-1])["maxPriorityFeePerGas"] >= 33 * GWEI)
    assert rig.refusal([1])["msg"] == "foreign_pending"  # either may still be the one mined
    wait_until(lambda: pool_holds_a_no_op(rig))
    mine(rig)
    wait_until(lambda: rig.health() == [])
    rig.bill([1])
    mine(rig)
    assert (rig.final()["state"], rig.charged()) == ("confirmed", [1])
    assert "already mined" in operate(rig, "outbid 0")


def test_a_stranger_below_an_open_batch_is_named_and_the_batch_goes_on_after_it(evm):
    rig = evm()
    leave_underpriced(rig, 2 * GWEI)
    rig.proxy.rules[COUNT] = lambda call: call.result("0x1")
    rig.start().bill([2])
    del rig.proxy.rules[COUNT]
    assert "nonce 0 of" in rig.alert("foreign_pending")
    assert "abandon that instead" in operate(rig, "outbid 1")
    operate(rig, "outbid")
    wait_until(lambda: pool_holds_a_no_op(rig))
    mine(rig)
    assert (rig.final()["state"], rig.charged()) == ("confirmed", [2])


def test_a_pending_count_that_is_always_a_little_wrong_can_be_turned_off(evm):
    rig = evm()
    pending_count(rig, lambda call: call.result("0x5"))
    assert rig.start().refusal([1])["msg"] == "foreign_pending"
    rig.start(use_pending_count=False).bill([1])
    assert rig.final()["state"] == "confirmed"


def forwarder(rig):
    """A contract that passes its calldata on to the billing contract, and may bill."""
    address = deploy(rig, f"365f5f375f5f365f5f73{rig.billing.address.hex()}5af100")
    rig.billing.add_biller(type("Contract", (), {"address": address}))
    return address


def lose_nonce_to(rig, to, data, **options):
    rig.proxy.rules[SEND] = swallow
    rig.start(**options).bill([1, 2])
    send_with_our_key(rig, 0, to, data)
    return rig.final()


def test_charges_made_through_another_contract_are_not_called_a_drop(evm):
    rig = evm()
    final = lose_nonce_to(rig, forwarder(rig), calldata(reference.CHARGE, [2], [user_hash(2)]))
    assert (final["state"], final["error"], rig.charged()) == ("confirmed", None, [2])
    assert [result for result, _ in results(final)] == ["failed", "charged"]


def test_logs_that_show_other_charges_only_prove_a_drop(evm):
    rig = evm()
    final = lose_nonce_to(rig, forwarder(rig), calldata(reference.CHARGE, [3], [user_hash(3)]))
    assert (final["state"], rig.charged()) == ("dropped", [3])


@pytest.mark.parametrize("what", ["a transfer", "a revert", "a call"])
def test_with_no_events_only_a_plain_transfer_or_a_revert_proves_a_drop(evm, what):
    rig = evm()
    to, data = {
        "a transfer": (bytes(19) + b"\x77", b""),
        "a revert": (rig.billing.address, b"\x12\x34\x56\x78"),
        "a call": (forwarder(rig), calldata(reference.CHARGE, [3], [user_hash(3)])),
    }[what]
    final = lose_nonce_to(rig, to, data, **NO_EVENTS)
    if what == "a call":
        assert (results(final), "cannot tell" in final["error"]) == ([("unknown", None)] * 2, True)
    else:
        assert final["state"] == "dropped"
