from contextlib import closing

import pytest
import requests
from eth_account import Account
from web3 import Web3
from web3.exceptions import ContractLogicError, TransactionNotFound, Web3RPCError

from contracts_abi import reference
from paycycle.clock import FileClock
from sandbox.chains import Billing, Wallet, evm_chain, run_anvil, tron_chain
from sandbox.chains.rpc import Rpc, RpcError
from tests.tools import require, wait_until

BILLER = Wallet("biller")


@pytest.fixture
def clock(tmp_path):
    return FileClock(tmp_path / "clock")


@pytest.fixture
def chain(clock):
    with evm_chain(clock, confirmations=3) as chain:
        yield chain


@pytest.fixture
def w3(chain):
    return Web3(Web3.HTTPProvider(chain.url))


def send(w3, transaction):
    signed = Account.sign_transaction(transaction, BILLER.key)
    return w3.eth.send_raw_transaction(signed.raw_transaction)


def test_web3_can_simulate_estimate_send_and_read_a_charge(chain, w3):
    billing = Billing.deploy(chain)
    billing.add_biller(BILLER)
    billing.create_plan(1, 5, 60)
    billing.enrol([(9, b"h" * 32)], [Wallet("payer")], 1, 5)
    abi = reference.load("Billing").abi
    contract = w3.eth.contract(chain.format(billing.address), abi=abi)
    charge, sender = contract.functions.charge([9], [b"h" * 32]), chain.format(BILLER.address)
    with pytest.raises(ContractLogicError, match="not the biller"):
        charge.call()

    before = w3.eth.get_balance(sender)
    tx_hash = send(w3, charge.build_transaction({"from": sender, "nonce": 0}))

    receipt = w3.eth.get_transaction_receipt(tx_hash)
    assert before - w3.eth.get_balance(sender) == receipt.gasUsed * receipt.effectiveGasPrice > 0
    assert w3.eth.get_transaction(tx_hash).blockHash == w3.eth.get_block(receipt.blockNumber).hash
    assert [log.args.amount for log in contract.events.Charged.get_logs(from_block=0)] == [5]
    assert len(w3.eth.fee_history(2, "latest", [50]).baseFeePerGas) == 3
    wait_until(lambda: chain.final_height() >= receipt.blockNumber)


def test_a_later_nonce_waits_for_the_gap_and_a_used_one_is_refused(chain, w3):
    to = chain.format(BILLER.address)
    transfer = {"to": to, "gas": 21_000, "gasPrice": w3.eth.gas_price, "chainId": w3.eth.chain_id}
    with pytest.raises(Web3RPCError, match="insufficient funds"):
        send(w3, transfer | {"nonce": 0})
    chain.give_gas(BILLER.address)
    second = send(w3, transfer | {"nonce": 1})
    with pytest.raises(TransactionNotFound):
        w3.eth.get_transaction_receipt(second)
    with pytest.raises(Web3RPCError, match="already known"):
        send(w3, transfer | {"nonce": 1})
    send(w3, transfer | {"nonce": 0})
    assert w3.eth.get_transaction_receipt(second).status == 1
    with pytest.raises(Web3RPCError, match="nonce too low"):
        send(w3, transfer | {"nonce": 0})


def test_malformed_requests_get_rpc_errors(chain):
    for request, message in [
        (["eth_nothing"], "does not exist"),
        (["eth_getBalance", "0x12", "latest"], "20 bytes"),
        (["eth_sendRawTransaction", "0x1234"], "cannot be decoded"),
        (["eth_sendRawTransaction", "0x02c0"], "cannot be decoded"),
    ]:
        with pytest.raises(RpcError, match=message):
            chain.rpc(*request)


@pytest.mark.parametrize("node", ["py-evm", "anvil"])
def test_block_time_follows_the_test_clock(clock, node):
    if node == "anvil":
        require("anvil")
    clock.advance(-90 * 86400)
    with evm_chain(clock, node) as chain:
        clock.advance(86400)
        moved = clock.now()
        chain.keep_time()
        for _ in range(20):
            chain.rpc("evm_mine")
        assert moved - 1 <= chain.timestamp() <= clock.now() + 1


def test_an_outside_node_shows_its_clock_and_not_the_time_of_its_last_block(clock):
    require("anvil")
    with run_anvil() as url, closing(Rpc(url)) as rpc:
        rpc("evm_increaseTime", 7200)  # as if it had been idle since its last block
        with evm_chain(clock, url) as chain:
            assert chain.timestamp() > clock.now() + 3600


def test_deeply_nested_json_does_not_bring_a_node_down(chain, clock):
    with tron_chain(clock) as tron:
        for url in (chain.url, f"{tron.url}/wallet/getnowblock"):
            assert "rror" in requests.post(url, data=b"[" * 200_000).text
        assert tron.height() > 0
    assert chain.height() >= 0
