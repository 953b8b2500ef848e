"""The sandbox's client of a real java-tron node, on a private network that funds its owner."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import requests
from eth_keys.datatypes import PrivateKey

from paycycle.clock import Clock
from sandbox.chains.billing import calldata
from sandbox.chains.chain import Log, MinedLog, Reverted, Wallet
from sandbox.chains.tron import GAS_MONEY
from sandbox.chains.tron_wire import Json, read_address, write_address
from sandbox.errors import SandboxError
from sandbox.processes import wait_for

TIMEOUT_SECONDS = 60
FEE_LIMIT = 1_000 * 10**6  # the most that a fresh chain allows
# A call may run for 50 ms on a fresh chain. `Billing.enrol` sizes its batches from this.
ENERGY_LIMIT = 1_000_000
# The contract's time may be this far from the test clock before `keep_time` corrects it.
MAX_DRIFT_SECONDS = 2


class RemoteTronChain:
    family = "tvm"

    def __init__(self, url: str, solidity_url: str | None, clock: Clock) -> None:
        self.url = url.rstrip("/")
        self.solidity_url = solidity_url and solidity_url.rstrip("/")
        self.owner = Wallet("owner")
        self.shifted: dict[bytes, int] | None = {}
        self._clock = clock
        self._timing = threading.Lock()
        self._thread = threading.local()
        genesis = self.post("wallet/getblock", id_or_num="0", detail=False)
        self.network_id = int(genesis["blockID"][-8:], 16)
        self.final_height()  # so that a missing second port is named now
        if self.native_balance(self.owner.address) < 100 * GAS_MONEY:
            raise SandboxError(
                f"the sandbox needs a private TRON network on which its test wallet "
                f"{self.format(self.owner.address)} holds 100 million TRX"
            )

    def format(self, address: bytes) -> str:
        return write_address(address, True)

    def native_balance(self, address: bytes) -> int:
        return int(self.post("wallet/getaccount", address=hexed(address)).get("balance", 0))

    def give_gas(self, address: bytes) -> None:
        if self.native_balance(address) < GAS_MONEY // 10:
            self.transfer(self.owner, address, GAS_MONEY)

    def transfer(self, sender: Wallet, to: bytes, sun: int) -> None:
        self.send(sender, "createtransaction", to_address=hexed(to), amount=sun)

    def deploy(self, code: bytes) -> bytes:
        sent = self.send(
            self.owner,
            "deploycontract",
            bytecode=code.hex(),
            abi="[]",
            fee_limit=FEE_LIMIT,
            consume_user_resource_percent=100,
            origin_energy_limit=10_000_000,
        )
        return read_address(sent["contract_address"], False)

    def call(self, to: bytes, data: bytes) -> bytes:
        return self._simulate(self.owner, to, data)

    def transact(self, sender: Wallet, to: bytes, data: bytes) -> str:
        if sender != self.owner:
            self.give_gas(sender.address)
        if self._unmined is None:
            self._simulate(sender, to, data)  # a refusal is known a block sooner, at no cost
        fields = {"contract_address": hexed(to), "data": data.hex(), "fee_limit": FEE_LIMIT}
        return str(self.send(sender, "triggersmartcontract", **fields)["txID"])

    def gas_limit(self) -> int:
        return ENERGY_LIMIT

    def height(self) -> int:
        return _number(self.post("wallet/getblock", detail=False))

    def final_height(self) -> int:
        return _number(self.post("walletsolidity/getblock", detail=False))

    def logs(self, address: bytes, first: int, last: int) -> list[MinedLog]:
        return [
            MinedLog(_log(entry), number, info["id"])
            for number in range(first, last + 1)
            for info in self.post("wallet/gettransactioninfobyblocknum", num=number)
            for entry in info.get("log", [])
            if entry["address"] == address.hex()
        ]

    def keep_time(self) -> None:
        """A real node follows the wall clock, so it is the contracts' time that moves."""
        with self._timing:
            shift, shifted = self._clock.now() - int(time.time()), self.shifted or {}
            for contract, told in list(shifted.items()):
                if abs(shift - told) > MAX_DRIFT_SECONDS:
                    self.transact(self.owner, contract, calldata("shiftClock(int256)", shift))
                    shifted[contract] = shift

    @contextmanager
    def together(self) -> Iterator[None]:
        """Wait for a block once, at the end. No call may depend on another: order is not kept."""
        self._thread.unmined = unmined = list[str]()
        try:
            yield
        finally:
            self._thread.unmined = None
        for txid in unmined:
            self._confirm(txid)

    def send(self, sender: Wallet, builder: str, **fields: object) -> Json:
        """Broadcast a transaction, and see it mined with success."""
        transaction = self.broadcast(sender, builder, **fields)
        if self._unmined is None:
            self._confirm(transaction["txID"])
        else:
            self._unmined.append(transaction["txID"])
        return transaction

    def broadcast(self, sender: Wallet, builder: str, **fields: object) -> Json:
        """Have the node build a transaction, then sign and broadcast it.

        Signing what a node offers is safe only because test wallets hold nothing.
        """
        built = self.post(f"wallet/{builder}", owner_address=hexed(sender.address), **fields)
        transaction: Json = built.get("transaction", built)
        if "txID" not in transaction:
            raise SandboxError(f"the TRON node refused {builder}: {_complaint(built['result'])}")
        signature = PrivateKey(sender.key).sign_msg_hash(bytes.fromhex(transaction["txID"]))
        signed = transaction | {"signature": [signature.to_bytes().hex()]}
        if not (reply := self.post("wallet/broadcasttransaction", **signed)).get("result"):
            raise SandboxError(f"the TRON node refused {builder}: {_complaint(reply)}")
        return transaction

    def info(self, txid: str) -> Json:
        """The record of a transaction, once it is in a block."""
        path = "wallet/gettransactioninfobyid"
        found: Json = wait_for(lambda: self.post(path, value=txid), f"a block with {txid}")
        return found

    def post(self, path: str, **body: object) -> Any:
        solid = path.startswith("walletsolidity")
        origin = self.solidity_url if solid and self.solidity_url else self.url
        try:
            with requests.Session() as session:
                session.trust_env = False
                reply = session.post(f"{origin}/{path}", json=body, timeout=TIMEOUT_SECONDS)
            if solid and reply.status_code in (404, 405):
                raise SandboxError(
                    "the TRON node does not serve /walletsolidity there: give that port "
                    "with --tron-solidity-rpc (8091 on a stock node)"
                )
            answer = reply.json()
        except requests.RequestException as error:
            # The URL is left out, because it may hold a credential.
            kind = type(error).__name__
            raise SandboxError(f"the TRON node gave no answer to {path} ({kind})") from None
        if not reply.ok or not isinstance(answer, dict | list):
            raise SandboxError(f"the answer to {path} is not java-tron's")
        if isinstance(answer, dict) and (problem := answer.get("Error") or answer.get("error")):
            raise SandboxError(f"the TRON node refused {path}: {problem}")
        return answer

    @property
    def _unmined(self) -> list[str] | None:
        return getattr(self._thread, "unmined", None)

    def _confirm(self, txid: str) -> None:
        info = self.info(txid)
        match info["receipt"].get("result", "SUCCESS"):  # only a contract's run has a result
            case "SUCCESS":
                pass
            case "REVERT":
                raise Reverted(bytes.fromhex(info["contractResult"][0]))
            case result:
                raise SandboxError(f"the TRON node ended a call of the sandbox with {result}")

    def _simulate(self, sender: Wallet, to: bytes, data: bytes) -> bytes:
        call = {"owner_address": hexed(sender.address), "contract_address": hexed(to)}
        reply = self.post("wallet/triggerconstantcontract", data=data.hex(), **call)
        if "constant_result" not in reply:
            raise SandboxError(f"the TRON node refused a call: {_complaint(reply['result'])}")
        output = bytes.fromhex(reply["constant_result"][0])
        if reply["transaction"]["ret"][0].get("ret") == "FAILED":
            raise Reverted(output)
        return output


def hexed(address: bytes) -> str:
    return write_address(address, False)


def _number(block: Json) -> int:
    return int(block["block_header"]["raw_data"].get("number", 0))


def _log(entry: Json) -> Log:
    topics = tuple(map(bytes.fromhex, entry.get("topics", [])))
    return Log(bytes.fromhex(entry["address"]), topics, bytes.fromhex(entry.get("data", "")))


def _complaint(status: Json) -> str:
    return f"{status.get('code')}: {bytes.fromhex(status.get('message', '')).decode()}"
