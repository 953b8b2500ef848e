"""One walk through geth's JSON-RPC, with each refusal that a signer can meet."""

import requests
from eth_account import Account

from contracts_abi.reference import CHARGE
from sandbox.chains import Billing, Wallet
from sandbox.chains.billing import calldata
from sandbox.chains.rpc import to_hex
from scripts.real_nodes.geth import GWEI
from tests.tools import wait_until

PAIR = (1, b"h" * 32)
DATA = to_hex(calldata(CHARGE, [PAIR[0]], [PAIR[1]]))
BILLER, STRANGER = Wallet("biller"), Wallet("stranger")


class Tour:
    """`replies` holds each named call, with its reply."""

    def __init__(self, chain):
        self.chain, self.geth, self.replies = chain, chain.geth, {}
        self.billing = Billing.deploy(chain, "unguarded")
        self.billing.add_biller(BILLER)
        self.billing.create_plan(1, 5_000_000, 86400)
        self.billing.enrol([PAIR], [Wallet("payer")], 1, 10**9)
        self.call = {"to": chain.format(self.billing.address), "data": DATA}

    def walk(self):
        self.readings()
        self.refusals()
        self.one_nonce()
        return self.replies

    def ask(self, name, method, *params):
        call = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
        response = requests.post(self.geth.url, json=call, timeout=60)
        reply = response.json()
        self.replies[name] = {"call": method, "status": response.status_code, "reply": reply}
        return reply.get("result")

    def send(self, name, key=BILLER, fee=10 * GWEI, tip=GWEI, **changes):
        fields = {"chainId": self.chain.network_id, "nonce": 0, "gas": 200_000}
        fields |= self.call | {"maxFeePerGas": fee, "maxPriorityFeePerGas": tip} | changes
        raw = Account.sign_transaction(fields, key.key).raw_transaction
        return self.ask(name, "eth_sendRawTransaction", to_hex(raw))

    def count(self, name, tag):
        self.ask(name, "eth_getTransactionCount", to_hex(BILLER.address), tag)

    def readings(self):
        ours, theirs = ({"from": to_hex(each.address), **self.call} for each in (BILLER, STRANGER))
        self.ask("head", "eth_getBlockByNumber", "latest", False)
        self.ask("block not made yet", "eth_getBlockByNumber", hex(10**9), False)
        self.ask("call at a block not made yet", "eth_call", ours, hex(10**9))
        self.ask("finalized", "eth_getBlockByNumber", "finalized", False)
        self.ask("tip", "eth_maxPriorityFeePerGas")
        self.ask("simulation", "eth_call", ours, "latest")
        self.ask("simulated revert", "eth_call", theirs, "latest")
        self.ask("simulation out of gas", "eth_call", ours | {"gas": hex(25_000)}, "latest")
        self.ask("simulation below intrinsic gas", "eth_call", ours | {"gas": "0x1"}, "latest")
        self.ask("estimate", "eth_estimateGas", ours)
        self.ask("estimated revert", "eth_estimateGas", theirs)
        self.ask("no such method", "eth_noSuchMethod")

    def refusals(self):
        self.send("over the fee cap", gas=8_000_000, fee=132 * GWEI)
        self.send("below intrinsic gas", gas=21_000)
        self.send("below the floor for data", gas=40_000, data="0x" + "ff" * 1000)
        self.send("over the gas cap of a transaction", gas=2**24 + 1)
        self.send("tip too low", tip=0)
        self.send("tip over the fee", tip=11 * GWEI)
        self.send("no funds", key=STRANGER)
        self.send("another chain", chainId=1)
        self.send("too large", gas=2_000_000, data="0x" + "00" * 140_000)

    def one_nonce(self):
        self.send("below the base fee", fee=1000, tip=1000)
        self.send("accepted")
        self.send("duplicate")
        self.send("bump of 9 %", fee=109 * GWEI // 10, tip=109 * GWEI // 100)
        self.send("bump of the fee alone", fee=20 * GWEI)
        bump = {"fee": 11 * GWEI, "tip": 11 * GWEI // 10}
        tx_hash = self.send("bump of 10 %", **bump)
        self.send("nonce with a gap", nonce=5)
        self.send("funds spoken for", nonce=1, value=100 * 10**18 - 200_000 * 10 * GWEI)
        self.count("pending count", "pending")
        self.count("mined count", "latest")
        self.ask("no receipt yet", "eth_getTransactionReceipt", tx_hash)
        self.geth.mine()
        wait_until(lambda: self.chain.rpc("txpool_status")["pending"] == "0x0")
        self.ask("receipt", "eth_getTransactionReceipt", tx_hash)
        self.send("duplicate once mined", **bump)
        self.send("nonce used", fee=30 * GWEI)

    def full_pool(self):
        self.chain.give_gas(STRANGER.address)
        self.send("first")
        self.send("second", nonce=1)
        self.send("cheaper than all in a full pool", key=STRANGER, tip=GWEI // 2)
        return self.replies


# Each recording, with the flags that its node gets.
TOURS = {
    "geth": (Tour.walk, ()),
    "geth-full-pool": (Tour.full_pool, ("--txpool.globalslots=1", "--txpool.globalqueue=1")),
}
