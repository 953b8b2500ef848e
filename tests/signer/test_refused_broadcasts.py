"""Nodes that answer every question, but do not get our transaction into a block."""

import pytest

from tests.signer.anvil import (
    SEND,
    mine,
    null,
    pending_count,
    sent_fields,
    swallow,
)
from tests.signer.commands import operate
from tests.signer.proxy import Http
from tests.signer.rig import GWEI, results
from tests.signer.test_evm_strangers import leave_underpriced, pool_holds_a_no_op
from tests.tools import wait_until


@pytest.mark.parametrize("passes_on", ["silently", "with a refusal"])
def test_a_url_that_passes_no_transaction_on_is_not_the_only_one_tried(either, passes_on):
    rig = either()
    cut_off = rig.new_proxy()
    if passes_on == "silently":
        cut_off.rules = {SEND: swallow, "wallet/broadcasthex": lambda call: {"result": True}}
    else:
        cut_off.rules[SEND] = lambda call: call.error("nonce too high")
        cut_off.rules["wallet/broadcasthex"] = lambda call: {"code": "TAPOS_ERROR"}
    rig.start(rpc_urls=[cut_off.url, rig.proxy.url]).bill([1])
    assert (results(rig.final()), rig.charged()) == ([("charged", None)], [1])


def test_a_mined_batch_becomes_final_while_later_ones_cannot_be_sent(evm):
    rig = evm().start(confirmations=3)
    rig.bill([1])
    rig.proxy.rules[SEND] = lambda call: call.error("txpool is full")
    for number, name in ((2, "b"), (3, "c")):
        wait_until(lambda number=number, name=name: rig.post([number], name).ok)
    rig.start(top={"poll_seconds": 0.5}, confirmations=3)
    mine(rig, 2)
    assert rig.final()["state"] == "confirmed"


def test_the_alert_about_failing_broadcasts_lasts_until_one_works(evm, caplog):
    caplog.set_level("INFO", "signer.alerts")
    rig = evm()
    rig.proxy.rules[SEND] = lambda call: Http(503)
    rig.start().bill([1])
    rig.rounds("eth_getBalance", 3)
    assert ("alert cleared" in caplog.text, rig.health()) == (False, ["node_down"])
    rig.proxy.rules.clear()
    wait_until(lambda: rig.health() == [])


def test_a_refusal_is_over_once_its_batch_is_given_up(evm):
    rig = evm()
    rig.proxy.rules[SEND] = lambda call: (
        call.error("transaction underpriced") if sent_fields(call)["data"] else call.forward()
    )
    rig.start().bill([1])
    assert rig.health() == ["broadcast_refused"]
    operate(rig, "abandon a")
    assert rig.final()["state"] == "dropped"
    wait_until(lambda: rig.health() == [])


@pytest.mark.parametrize(
    "words", ["exceeds block gas limit", "transaction gas limit too high (cap: 300000, tx: 340000)"]
)
def test_a_batch_with_more_gas_than_the_node_takes_makes_way_for_smaller_ones(evm, words):
    rig = evm()
    rig.proxy.rules[SEND] = lambda call: (
        call.error(words) if sent_fields(call)["gas"] > 300_000 else call.forward()
    )
    rig.start().bill([1, 2, 3])
    assert (rig.final()["state"], rig.batch()["withdrawn"]) == ("dropped", "size")
    assert rig.post([1, 2, 3], "b").json()["data"] == {"batchSize": 1}
    rig.bill([1], "c")
    assert (rig.final("c")["state"], rig.charged()) == ("confirmed", [1])


def test_a_stranger_that_only_a_refusal_reveals_is_named_and_stops_signing(evm):
    rig = evm()
    leave_underpriced(rig, 30 * GWEI)
    pending_count(rig, null)
    rig.start().bill([2])
    assert "nonce 0 of" in rig.alert("foreign_pending")
    assert rig.refusal([1], "b")["msg"] == "foreign_pending"

    operate(rig, "outbid 0")
    wait_until(lambda: pool_holds_a_no_op(rig))
    mine(rig)
    assert (rig.final()["state"], rig.charged()) == ("dropped", [])
    wait_until(lambda: rig.health() == [])
