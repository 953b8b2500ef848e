"""TRON's failures, on a node behind a proxy."""

import json
import math
import subprocess
import threading

import pytest
import requests
from tronpy.proto import tron_pb2

from contracts_abi import reference
from contracts_abi.call import BillingCall, Pair
from sandbox.chains import Wallet
from sandbox.chains.billing import calldata
from signer.addresses import TRON
from signer.tron.transaction import Call
from tests.signer.proxy import Http
from tests.signer.rig import results, user_hash
from tests.tools import NODE_MODULES, VECTORS, missing, require, wait_until

SEND = "wallet/broadcasthex"
SIMULATE = "wallet/triggerconstantcontract"
SOLID_INFO = "walletsolidity/gettransactioninfobyid"
SOLID_HEAD = "walletsolidity/getnowblock"
SOLID_BLOCK = "walletsolidity/getblockbynum"
CASES = json.loads((VECTORS / "tron-transaction.json").read_text())["cases"]

# Encodes the node's JSON view of a transaction afresh, and recovers who signed that.
TRONWEB = """
const { utils } = require(process.argv[1]);
const transaction = JSON.parse(process.argv[2]);
const id = utils.transaction.txPbToTxID(utils.transaction.txJsonToPb(transaction));
const signer = utils.crypto.ecRecover(id, transaction.signature[0]);
console.log(JSON.stringify([id.replace("0x", ""), signer.toLowerCase()]));
"""


def raw_data(raw):
    return tron_pb2.Transaction.FromString(raw).raw_data


def accept(call):
    return {"result": True, "code": "SUCCESS"}


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"permission {case['permissionId']}")
def test_the_transaction_and_its_id_match_the_vectors(case):
    both = zip(case["subscriptionIds"], case["userHashs"], strict=True)
    pairs = [Pair(int(number), bytes.fromhex(text[2:])) for number, text in both]
    call = Call(
        owner=TRON.parse(case["owner"]),
        contract=TRON.parse(case["contract"]),
        data=BillingCall(case["function"], None, TRON.parse).encode(pairs),
        permission_id=case["permissionId"],
        ref_block_id=bytes.fromhex(case["refBlockId"]),
        timestamp=case["timestamp"],
        expiration=case["expiration"],
        fee_limit=case["feeLimit"],
    )
    assert (call.raw_data().hex(), call.id().hex()) == (case["rawDataHex"], case["txID"])


@pytest.mark.parametrize("permission_id", [0, 3])
def test_tronweb_agrees_on_the_id_and_signer_of_what_is_broadcast(tron, permission_id):
    if not (NODE_MODULES / "tronweb").is_dir():
        missing("tronweb")
    rig, options = tron(), {}
    if permission_id:
        owner, rig.biller = rig.biller, Wallet("delegate")
        rig.chain.node.permissions[owner.address][permission_id] = rig.biller.address
        options = {"owner": rig.address, "permission_id": permission_id}
    # The signer has no reason to believe the ID that a node gives.
    rig.proxy.rules[SEND] = lambda call: call.forward() | {"txid": "00" * 32}
    txid = rig.start(**options).bill([1, 2])["txHash"]
    assert (rig.final()["state"], rig.status()["address"]) == ("confirmed", rig.address)
    view = requests.post(f"{rig.chain.url}/wallet/gettransactionbyid", json={"value": txid}).text
    command = [require("node"), "-e", TRONWEB, NODE_MODULES / "tronweb", view]
    assert json.loads(subprocess.check_output(command)) == [txid, "41" + rig.biller.address.hex()]


def test_the_key_signs_only_the_configured_call_whatever_the_node_offers(tron):
    rig = tron()
    theft = {"txID": "66" * 32, "raw_data_hex": "0a020000", "ret": [{}]}
    rig.proxy.rules[SIMULATE] = lambda call: call.forward() | {"transaction": theft}
    rig.start().bill([1], call_value=5, contract="T" * 34)
    [contract] = raw_data(rig.sent()[0]).contract
    assert tron_pb2.TriggerSmartContract.FromString(contract.parameter.value) == (
        tron_pb2.TriggerSmartContract(
            owner_address=b"\x41" + rig.biller.address,
            contract_address=b"\x41" + rig.billing.address,
            data=calldata(reference.CHARGE, [1], [user_hash(1)]),
        )
    )


def test_only_a_solid_block_makes_a_batch_final(tron):
    rig = tron().start()
    node = rig.chain.node
    node.hold()
    txid = rig.bill([1])["txHash"]
    node.produce()
    rig.rounds(SOLID_INFO)
    assert (rig.batch()["state"], rig.charged()) == ("pending", [1])

    assert node.fork() == [txid]
    node.release()
    assert (rig.final()["state"], rig.final()["hashes"]) == ("confirmed", [txid])
    assert rig.charged() == [1]


@pytest.mark.parametrize("estimate", ["off", "missing", 10, 900_000])
def test_the_fee_limit_comes_from_the_energy_needed_and_the_live_price(tron, estimate):
    def dearer(call):
        listed = call.forward()["chainParameter"]
        others = [each for each in listed if each["key"] != "getEnergyFee"]
        return {"chainParameter": [*others, {"key": "getEnergyFee", "value": 420}]}

    rig = tron()
    rig.proxy.rules["wallet/getchainparameters"] = dearer
    if estimate != "off":
        reply = Http(404) if estimate == "missing" else {"energy_required": estimate}
        rig.proxy.rules["wallet/estimateenergy"] = lambda call: reply
    txid = rig.start().bill([1, 2, 3])["txHash"]
    assert rig.final()["state"] == "confirmed"
    energy = 900_000 if estimate == 900_000 else rig.chain.node.mined[bytes.fromhex(txid)][1].energy
    assert raw_data(rig.sent()[0]).fee_limit == math.ceil(energy * 13 / 10) * 420


def test_a_fee_limit_over_the_cap_shrinks_the_batch_or_stops_it(tron):
    rig = tron(payers=8).start(max_fee_limit=12)
    reply = rig.post(range(1, 9))
    assert (reply.status_code, reply.json()["data"]) == (413, {"batchSize": 4})
    assert rig.start(max_fee_limit=1).refusal([1], "b")["msg"] == "fee_cap"
    assert rig.sent() == []


def test_out_of_time_is_our_fault_and_halves_later_batches(tron):
    rig = tron(payers=4).start()
    rig.chain.node.time_out_next()
    rig.bill([1, 2, 3, 4])
    final = rig.final()
    assert (final["state"], "OUT_OF_TIME" in final["error"]) == ("reverted", True)
    assert results(final) == [("failed", "the batch was reverted")] * 4
    assert rig.alert("batch_reduced")

    reply = rig.start().post([1, 2, 3], "b")
    assert (reply.status_code, reply.json()["data"]) == (413, {"batchSize": 2})
    assert rig.batch("b")["state"] == "voided"  # or a late copy could be signed tomorrow
    assert rig.bill([1, 2, 3, 4]) == final  # and what was signed is never answered with a 4xx
    rig.bill([1, 2], "c")
    assert (rig.final("c")["state"], rig.charged()) == ("confirmed", [1, 2])


def test_a_simulation_that_times_out_halves_the_batch_for_free(tron):
    rig = tron()
    message = b"class org.tron.core.vm.program.Program$OutOfTimeException : CPU timeout".hex()
    rig.proxy.rules[SIMULATE] = lambda call: {"result": {"code": "OTHER_ERROR", "message": message}}
    assert rig.start().post([1, 2, 3]).json()["data"] == {"batchSize": 1}
    assert rig.refusal([1], "b")["msg"] == "busy"


def test_out_of_energy_is_our_fault(tron):
    rig = tron()
    rig.proxy.rules[SIMULATE] = lambda call: call.forward() | {"energy_used": 1000}
    rig.start().bill([1])
    final = rig.final()
    assert (final["state"], "OUT_OF_ENERGY" in final["error"]) == ("reverted", True)
    assert results(final) == [("failed", "the batch was reverted")]


def test_staked_energy_counts_as_funds(tron):
    rig = tron()
    rig.chain.set_native_balance(rig.biller.address, 10**6)
    rig.start().refusal([1])
    rig.proxy.rules["wallet/getaccountresource"] = lambda call: {"EnergyLimit": 10**6}
    assert rig.bill([1])["txHash"]


def test_a_duplicate_after_a_bad_signature_proves_nothing(tron, tron_clock):
    rig = tron()
    rig.chain.node.caches_ids = True
    rig.start(permission_id=5, max_rebuilds=0).bill([1])
    rig.rounds(SEND)
    assert (rig.batch()["state"], "SIGERROR" in rig.batch()["error"]) == ("pending", True)
    assert "SIGERROR" in rig.alert("broadcast_refused")

    tron_clock.seconds += 100
    final = rig.final()
    assert (final["state"], "SIGERROR" in final["error"]) == ("dropped", True)


def test_a_lost_transaction_is_rebuilt_only_after_solid_time_passes_its_expiry(tron, tron_clock):
    rig = tron()
    node = rig.chain.node
    node.hold()
    rig.proxy.rules[SEND] = accept
    first = rig.start().bill([1])["txHash"]
    tron_clock.seconds += 100
    node.produce()  # the head is past the expiry, and the solid block is not
    rig.rounds(SOLID_HEAD)
    assert rig.batch()["hashes"] == [first]

    rig.proxy.rules.clear()
    node.release()
    final = rig.final()
    assert (final["state"], final["hashes"]) == ("confirmed", [first, final["txHash"]])
    assert rig.charged() == [1]


def header_only(call):
    block = call.forward()
    if block.pop("transactions", None):
        block["block_header"]["raw_data"]["txTrieRoot"] = "7e" * 32
    return block


@pytest.mark.parametrize(
    "blocks", [None, lambda call: {}, header_only], ids=["no history", "lagging", "pruned"]
)
def test_empty_look_ups_never_rebuild_a_transaction_that_was_mined(tron, tron_clock, blocks):
    rig = tron()
    for name in [SOLID_INFO, "wallet/gettransactioninfobyid"]:
        rig.proxy.rules[name] = lambda call: {}
    rig.proxy.rules[SOLID_BLOCK] = blocks
    txid = rig.start().bill([1])["txHash"]
    wait_until(rig.charged)
    tron_clock.seconds += 100
    assert "batch a" in rig.alert("unproven")
    assert (rig.batch()["state"], rig.batch()["hashes"]) == ("pending", [txid])

    rig.proxy.rules.clear()
    assert (rig.final()["state"], rig.charged()) == ("confirmed", [1])


@pytest.mark.parametrize("why", ["abandoned", "payer left"])
def test_an_expired_batch_that_should_not_be_sent_again_is_dropped(tron, tron_clock, why):
    rig = tron()
    rig.proxy.rules[SEND] = accept
    rig.start().bill([1])
    if why == "abandoned":
        rig.request("POST", "/PayTool/batches/a/abandon")
    else:
        rig.billing.revoke(rig.payers[1], 1, user_hash(1))
    tron_clock.seconds += 100
    final = rig.final()
    assert (final["state"], len(final["hashes"]), final["feePaid"]) == ("dropped", 1, "0")


def test_a_batch_abandoned_while_it_is_being_rebuilt_is_not_sent_again(tron, tron_clock):
    rig, release = tron(), threading.Event()
    rig.proxy.rules[SEND] = accept
    rig.start().bill([1])
    rig.proxy.rules[SIMULATE] = lambda call: release.wait(30) and call.forward()
    tron_clock.seconds += 100
    wait_until(lambda: len(rig.proxy.seen(SIMULATE)) >= 2)
    assert rig.request("POST", "/PayTool/batches/a/abandon").status_code == 200
    release.set()
    assert (rig.final()["state"], len(rig.sent())) == ("dropped", 1)


@pytest.mark.parametrize("offset", [-7200, 2 * 86400])
def test_expiry_follows_the_chains_clock_and_the_reference_is_solid(tron, tron_clock, offset):
    tron_clock.seconds += offset
    rig = tron().start()
    node = rig.chain.node
    node.hold()
    rig.bill([1])
    sent = raw_data(rig.sent()[0])
    assert sent.expiration == node.head.timestamp + 60_000
    assert sent.ref_block_hash == node.solid.id[8:16] != node.head.id[8:16]
    node.release()
    assert rig.final()["state"] == "confirmed"


THROTTLES = {
    "403": Http(403, '{"Error": "Exceed the user daily usage"}'),
    "429": Http(429, "{}"),
    "503": Http(503, "{}"),
    "body": {"Error": "class java.lang.IllegalAccessException : lack of computing resources"},
}


@pytest.mark.parametrize("throttle", THROTTLES)
def test_throttling_is_never_read_as_not_found(tron, tron_clock, throttle):
    rig = tron()
    rig.proxy.rules = {SEND: accept, SOLID_INFO: lambda call: THROTTLES[throttle]}
    rig.start(max_rebuilds=0).bill([1])
    tron_clock.seconds += 100
    assert "RPC URL 1" in rig.alert("node_down")
    rig.rounds(SOLID_INFO, 2)
    assert rig.batch()["state"] == "pending"
    assert not rig.proxy.seen(SOLID_HEAD)[1:]


def test_a_url_that_asks_for_a_pause_gets_it(tron):
    rig = tron()
    rig.proxy.rules["*"] = lambda call: Http(429, "{}", {"Retry-After": "60"})
    rig.start().alert("node_down")
    for _ in range(3):
        assert "HTTP 429" in rig.refusal([1])["description"]
    assert len(rig.proxy.calls) == 1


def test_an_api_key_goes_to_its_own_url_and_a_path_is_kept(tron):
    rig = tron()
    keyed = rig.new_proxy()
    keyed.rules[SEND] = lambda call: {"code": "SERVER_BUSY", "message": "Server busy."}
    first = {"url": keyed.url + "/v1/tron", "headers": {"TRON-PRO-API-KEY": "0123456789"}}
    rig.start(rpc_urls=[first, rig.proxy.url]).bill([1])
    assert rig.final()["state"] == "confirmed"
    assert keyed.seen(SEND)[0].params == rig.proxy.seen(SEND)[0].params
    assert {call.headers.get("TRON-PRO-API-KEY") for call in keyed.calls} == {"0123456789"}
    assert {call.headers.get("TRON-PRO-API-KEY") for call in rig.proxy.calls} == {None}
    assert all(call.path.startswith("/v1/tron/wallet") for call in keyed.calls)


def test_a_bandwidth_error_in_hex_says_which_address_to_fund(tron):
    rig = tron()
    message = b"Account resource insufficient error.".hex()
    rig.proxy.rules[SEND] = lambda call: {"code": "BANDWITH_ERROR", "message": message}
    said = f"fund {rig.address} with TRX: BANDWITH_ERROR: Account resource insufficient error."
    assert rig.start().bill([1])["error"] == rig.alert("no_funds") == said
    rig.proxy.rules.clear()
    assert rig.final()["state"] == "confirmed"
    wait_until(lambda: not rig.alerts())
