import hashlib
import json
from types import SimpleNamespace

import pytest
import requests
from tronpy.keys import PrivateKey

from contracts_abi.reference import CHARGE
from paycycle.clock import FileClock
from sandbox.chains import Billing, Wallet, tron_chain
from sandbox.chains.billing import calldata
from sandbox.chains.tron_wire import Transaction
from tests.tools import VECTORS, require, wait_until

PRICE = 5_000_000
BILLER, PAYER, OTHER = Wallet("biller"), Wallet("payer"), Wallet("other")
DATA = calldata(CHARGE, [1], [b"h" * 32])
on_both_machines = pytest.mark.parametrize("tron", ["py-evm", "anvil"], indirect=True)


@pytest.fixture
def tron(request, tmp_path):
    clock = FileClock(tmp_path / "clock")
    anvil = getattr(request, "param", "") == "anvil" and bool(require("anvil"))
    with tron_chain(clock, anvil=anvil) as chain:
        billing = Billing.deploy(chain, "unguarded")
        billing.add_biller(BILLER)
        billing.create_plan(1, PRICE, 86400)
        billing.enrol([(1, b"h" * 32)], [PAYER], 1, 10 * PRICE)
        chain.node.hold()
        chain.node.produce(3)
        yield SimpleNamespace(chain=chain, node=chain.node, billing=billing, clock=clock)


def post(tron, path, **body):
    return requests.post(f"{tron.chain.url}/{path}", json=body, timeout=30).json()


def signed(tron, key=BILLER, permission=0, lifetime=60_000, **changes):
    solid = post(tron, "walletsolidity/getnowblock")["blockID"]
    now = post(tron, "wallet/getnowblock")["block_header"]["raw_data"]["timestamp"]
    raw = {
        "ref_block_bytes": solid[12:16],
        "ref_block_hash": solid[16:32],
        "expiration": now + lifetime,
        "fee_limit": 50_000_000,
    }
    proto = Transaction.build(BILLER.address, tron.billing.address, DATA, **raw | changes).proto
    proto.raw_data.contract[0].Permission_id = permission
    txid = hashlib.sha256(proto.raw_data.SerializeToString()).digest()
    proto.signature.append(bytes.fromhex(PrivateKey(key.key).sign_msg_hash(txid).hex()))
    return proto.SerializeToString().hex()


def broadcast(tron, **options):
    return post(tron, "wallet/broadcasthex", transaction=signed(tron, **options))


def info(tron, txid, service="wallet"):
    return post(tron, f"{service}/gettransactioninfobyid", value=txid)


def simulate(tron, sender, path="wallet/triggerconstantcontract"):
    addresses = {"owner_address": sender.address, "contract_address": tron.billing.address}
    hexed = {name: "41" + address.hex() for name, address in addresses.items()}
    return post(tron, path, data=DATA.hex(), **hexed)


def collected(tron):
    return tron.billing.balance(tron.billing.treasury)


@pytest.mark.parametrize(
    "case", json.loads((VECTORS / "tron-transaction.json").read_text())["cases"]
)
def test_ids_agree_with_tronweb_in_both_encodings(case):
    raw = bytes.fromhex(case["rawDataHex"])
    transaction = Transaction.decode(bytes([0x0A, len(raw) & 0x7F | 0x80, len(raw) >> 7]) + raw)
    again = Transaction.from_json(transaction.to_json(True) | {"visible": True})
    assert transaction.id.hex() == again.id.hex() == case["txID"]


@on_both_machines
def test_a_charge_is_pooled_then_mined_then_solid(tron):
    preview = simulate(tron, BILLER)
    assert preview["transaction"]["ret"] == [{}]
    txid = broadcast(tron)["txid"]
    assert info(tron, txid) == {}
    tron.node.produce()
    mined = info(tron, txid)
    assert (mined["receipt"]["result"], "result" in mined) == ("SUCCESS", False)
    assert mined["receipt"]["energy_usage_total"] == preview["energy_used"]
    assert mined["log"][-1]["address"] == tron.billing.address.hex()
    assert info(tron, txid, "walletsolidity") == {}
    tron.node.release()
    assert wait_until(lambda: info(tron, txid, "walletsolidity")) == mined
    assert collected(tron) == PRICE


@on_both_machines
def test_a_simulated_revert_still_says_true(tron):
    reply = simulate(tron, OTHER)
    assert reply["result"] == {"result": True, "message": b"REVERT opcode executed".hex()}
    assert reply["transaction"]["ret"] == [{"ret": "FAILED"}]
    assert b"not the biller" in bytes.fromhex(reply["constant_result"][0])


def test_bad_transactions_get_the_real_codes(tron):
    for code, options in [
        ("SIGERROR", {"key": OTHER}),
        ("SIGERROR", {"permission": 3}),
        ("TAPOS_ERROR", {"ref_block_hash": "00" * 8}),
        ("TRANSACTION_EXPIRATION_ERROR", {"lifetime": 0}),
        ("TRANSACTION_EXPIRATION_ERROR", {"lifetime": 86_400_001}),
        ("CONTRACT_VALIDATE_ERROR", {"fee_limit": 10**12}),
    ]:
        assert broadcast(tron, **options)["code"] == code
    assert not tron.node.pool
    tron.node.permissions[BILLER.address][3] = OTHER.address
    assert broadcast(tron, key=OTHER, permission=3)["code"] == "SUCCESS"
    assert broadcast(tron, key=OTHER, permission=3)["code"] == "DUP_TRANSACTION_ERROR"
    assert "Error" in post(tron, "wallet/broadcasthex", transaction="ff")


def test_a_json_refusal_has_a_hex_message_and_no_result(tron):
    broadcast(tron)
    tron.node.produce()  # uses up the day's free bandwidth
    tron.chain.set_native_balance(BILLER.address, 0)
    transaction = Transaction.decode(bytes.fromhex(signed(tron)))
    assert post(tron, "wallet/broadcasttransaction", **transaction.to_json(False)) == {
        "code": "BANDWITH_ERROR",
        "message": b"Account resource insufficient error.".hex(),
        "txid": transaction.id.hex(),
    }


@on_both_machines
@pytest.mark.parametrize(("result", "limit"), [("OUT_OF_ENERGY", 10**5), ("OUT_OF_TIME", 10**8)])
def test_running_out_undoes_the_call_and_burns_the_limit(tron, result, limit):
    tron.node.time_out_next(int(result == "OUT_OF_TIME"))
    txid = broadcast(tron, fee_limit=limit)["txid"]
    tron.node.produce()
    mined = info(tron, txid)
    assert (mined["result"], mined["receipt"]["result"], mined["fee"]) == ("FAILED", result, limit)
    assert "log" not in mined
    assert collected(tron) == 0


@on_both_machines
def test_a_fork_loses_broadcasts_and_keeps_the_wallets_calls(tron):
    transaction = signed(tron)
    txid = post(tron, "wallet/broadcasthex", transaction=transaction)["txid"]
    tron.node.produce()
    tron.billing.set_balance(OTHER, 7)
    assert tron.node.fork() == [txid]
    assert (info(tron, txid), collected(tron), tron.billing.balance(OTHER.address)) == ({}, 0, 7)
    assert post(tron, "wallet/broadcasthex", transaction=transaction)["result"]
    tron.node.produce()
    assert collected(tron) == PRICE


def test_evicted_and_expired_transactions_are_never_mined(tron):
    evicted, expired = (broadcast(tron, lifetime=ms)["txid"] for ms in (600_000, 60_000))
    assert tron.node.evict(evicted) == [evicted]
    tron.clock.advance(120)
    tron.node.produce()
    assert info(tron, evicted) == info(tron, expired) == {}


def test_energy_is_estimated_only_when_switched_on(tron):
    path = "wallet/estimateenergy"
    assert simulate(tron, BILLER, path)["result"]["code"] == "CONTRACT_VALIDATE_ERROR"
    tron.node.estimates_energy = True
    assert simulate(tron, BILLER, path)["energy_required"] >= simulate(tron, BILLER)["energy_used"]
    assert simulate(tron, OTHER, path)["result"]["code"] == "CONTRACT_EXE_ERROR"


def test_genesis_gives_the_network_id_and_omits_its_number(tron):
    genesis = post(tron, "wallet/getblockbynum", num=0)
    assert int(genesis["blockID"][-8:], 16) == tron.chain.network_id
    assert "number" not in genesis["block_header"]["raw_data"]
