"""A development node's controls in front of geth, so that what steers anvil can steer it too.

Every other call goes to geth, and its reply comes back byte for byte.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import requests
from flask import Flask, Response, jsonify, request

from paycycle.serving import Server
from sandbox.chains.rpc import TIMEOUT_SECONDS
from scripts.real_nodes.geth import GWEI, Geth


class Controls:
    def __init__(self, geth: Geth) -> None:
        self._geth = geth
        self._automine = True
        self._methods: dict[str, Callable[..., object]] = {
            "evm_mine": self._mine,
            "evm_setAutomine": self._set_automine,
            "hardhat_setBalance": self._top_up,
            "anvil_reorg": lambda depth, _: geth.reorganise(depth),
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

    def _top_up(self, address: str, wei: str) -> None:
        """A validator's withdrawal is the one way to make coins, and nothing can take them."""
        held = int(self._geth.rpc("eth_getBalance", address, "latest"), 16)
        if held > int(wei, 16):
            raise ValueError("a balance on geth can only be raised")
        self._geth.mine([(address, (int(wei, 16) - held) // GWEI)])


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
