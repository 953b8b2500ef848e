"""A development node's controls in front of geth, so that what steers anvil can steer it too.

Every other call goes to geth, and its reply comes back byte for byte.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import requests
from eth_account import Account
from flask import Flask, Response, jsonify, request

from paycycle.serving import Server
from sandbox.chains import Wallet
from sandbox.chains.rpc import TIMEOUT_SECONDS, to_hex
from scripts.real_nodes.geth import GAS_LIMIT, GWEI, NETWORK_ID, Geth

FILLER, FILLER_GWEI = Wallet("block filler"), 10**6 * GWEI
LEAST_GAS = 60_000


class Controls:
    def __init__(self, geth: Geth) -> None:
        self._geth = geth
        self._automine = True
        self._methods: dict[str, Callable[..., object]] = {
            "evm_mine": self._mine,
            "evm_setAutomine": self._set_automine,
            "evm_snapshot": lambda: geth.block()["number"],
            "evm_revert": lambda number: geth.cut_back(int(number, 16)),
            "hardhat_setBalance": self._top_up,
            "anvil_setNextBlockBaseFeePerGas": self._steer_base_fee,
            "anvil_reorg": geth.reorganise,
            "anvil_dropTransaction": geth.evict,
            "anvil_dropAllTransactions": lambda: geth.rpc("debug_clearTxpool"),
        }
        self.app = Flask(__name__)
        self.app.post("/")(self._serve)

    def _serve(self) -> Response:
        call = request.get_json()
        method = call["method"] if isinstance(call, dict) else ""
        if control := self._methods.get(method):
            return jsonify(jsonrpc="2.0", id=call["id"], result=control(*call["params"]))
        with requests.Session() as session:
            session.trust_env = False
            reply = session.post(self._geth.url, json=call, timeout=TIMEOUT_SECONDS)
        if method == "eth_sendRawTransaction":
            self._mine_the_pool()
        return Response(reply.content, reply.status_code, content_type="application/json")

    def _mine(self, timestamp: int | None = None) -> None:
        with self._geth.lock:
            if timestamp:
                self._geth.time_offset += timestamp - self._geth.now()
            self._geth.mine()

    def _set_automine(self, on: bool) -> None:
        self._automine = on
        self._mine_the_pool()

    def _mine_the_pool(self) -> None:
        with self._geth.lock:
            while self._automine and self._geth.minable():
                self._geth.mine()

    def _steer_base_fee(self, wei: str) -> None:
        """Full blocks raise it by an eighth, and empty ones lower it. The pool is left alone."""
        geth, filler, wanted = self._geth, to_hex(FILLER.address), int(wei, 16)
        with geth.lock:
            geth.commit([], [(filler, FILLER_GWEI)])
            nonce = int(geth.rpc("eth_getTransactionCount", filler, "latest"), 16)
            while abs((fee := geth.next_base_fee()) - wanted) > wanted // 1000:
                fullness = min(1 / 2 + 4 * (wanted / fee - 1), 1)
                gas = int(fullness * GAS_LIMIT) // 2  # in two, for the cap on one transaction
                nonces = [nonce, nonce + 1] if gas >= LEAST_GAS else []
                geth.commit([_waste(each, gas, fee) for each in nonces])
                nonce += len(nonces)

    def _top_up(self, address: str, wei: str) -> None:
        """A validator's withdrawal is the one way to make coins, and nothing can take them."""
        held = int(self._geth.rpc("eth_getBalance", address, "latest"), 16)
        if held > int(wei, 16):
            raise ValueError("a balance on geth can only be raised")
        self._geth.mine([(address, (int(wei, 16) - held) // GWEI)])


def _waste(nonce: int, gas: int, price: int) -> str:
    """The creation of a contract from one invalid instruction, which takes all its gas."""
    fields: dict[str, Any] = {"nonce": nonce, "gas": gas, "gasPrice": price, "data": "0xfe"}
    signed = Account.sign_transaction(fields | {"chainId": NETWORK_ID}, FILLER.key)
    return to_hex(signed.raw_transaction)


@contextmanager
def controls(geth: Geth) -> Iterator[str]:
    """Give the URL. A transaction that is sent through it is mined at once."""
    with Server(Controls(geth).app) as server:
        yield server.url


@contextmanager
def a_block_a_second(geth: Geth) -> Iterator[None]:
    stop = threading.Event()

    def produce() -> None:
        while not stop.wait(0.1):
            with geth.lock:
                if int(geth.block()["timestamp"], 16) < geth.now():
                    geth.mine()

    thread = threading.Thread(target=produce, name="consensus")
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
