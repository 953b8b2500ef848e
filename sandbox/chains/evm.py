"""The sandbox's client of an EVM development node."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from eth_account import Account
from eth_utils.address import to_checksum_address

from paycycle.clock import Clock
from paycycle.serving import Server
from sandbox.chains import evm_api
from sandbox.chains.anvil import run_anvil
from sandbox.chains.chain import MinedLog, Reverted, Wallet
from sandbox.chains.evm_node import EvmNode
from sandbox.chains.rpc import Rpc, RpcError, from_hex, read_log, to_hex
from sandbox.errors import SandboxError
from sandbox.processes import wait_for

GAS_MONEY = 100 * 10**18
MAX_TRANSACTION_GAS = 2**24  # since Osaka
TIP = 10**9
# An idle node's head may be this old before `keep_time` mines a block.
MAX_LAG_SECONDS = 30


class EvmChain:
    family = "evm"

    def __init__(self, url: str, rpc: Rpc, clock: Clock, confirmations: int) -> None:
        self.url = url
        self.rpc = rpc
        self.confirmations = confirmations
        self.network_id = int(rpc("eth_chainId"), 16)
        self.owner = Wallet("owner")
        self.shifted: dict[bytes, int] | None = None
        self._clock = clock
        self._sending = threading.Lock()
        self._timing = threading.Lock()

    def format(self, address: bytes) -> str:
        return to_checksum_address(address)

    def give_gas(self, address: bytes) -> None:
        if int(self.rpc("eth_getBalance", to_hex(address), "latest"), 16) < GAS_MONEY // 10:
            self.set_native_balance(address, GAS_MONEY)

    def set_native_balance(self, address: bytes, wei: int) -> None:
        try:
            self.rpc("hardhat_setBalance", to_hex(address), hex(wei))
        except RpcError as error:
            raise SandboxError(f"the sandbox needs a development node ({error})") from None

    def deploy(self, code: bytes) -> bytes:
        return from_hex(self._mine(self.owner, {"data": to_hex(code)})["contractAddress"])

    def call(self, to: bytes, data: bytes) -> bytes:
        return from_hex(self._simulate("eth_call", {"to": to_hex(to), "data": to_hex(data)}))

    def transact(self, sender: Wallet, to: bytes, data: bytes) -> str:
        receipt = self._mine(sender, {"to": self.format(to), "data": to_hex(data)})
        return str(receipt["transactionHash"])

    def gas_limit(self) -> int:
        return min(self._head("gasLimit"), MAX_TRANSACTION_GAS)

    def timestamp(self) -> int:
        return self._head("timestamp")

    def height(self) -> int:
        return int(self.rpc("eth_blockNumber"), 16)

    def final_height(self) -> int:
        return self.height() - self.confirmations + 1

    def logs(self, address: bytes, first: int, last: int) -> list[MinedLog]:
        query = {"address": to_hex(address), "fromBlock": hex(first), "toBlock": hex(last)}
        return [
            MinedLog(read_log(entry), int(entry["blockNumber"], 16), entry["transactionHash"])
            for entry in self.rpc("eth_getLogs", query)
        ]

    def keep_time(self) -> None:
        with self._timing:
            if self.timestamp() < self._clock.now() - MAX_LAG_SECONDS:
                self.rpc("evm_mine", self._clock.now())

    def _head(self, field: str) -> int:
        return int(self.rpc("eth_getBlockByNumber", "latest", False)[field], 16)

    def _simulate(self, method: str, fields: dict[str, str]) -> str:
        try:
            return str(self.rpc(method, fields, "latest"))
        except RpcError as error:
            if "revert" not in str(error):
                raise
            raise Reverted(from_hex(error.data) if isinstance(error.data, str) else b"") from None

    def _mine(self, sender: Wallet, fields: dict[str, str]) -> Any:
        origin = to_hex(sender.address)
        with self._sending:
            self.give_gas(sender.address)
            # Only for the reason of a revert: an estimate could starve the token's inner call.
            self._simulate("eth_call", fields | {"from": origin})
            transaction: dict[str, Any] = fields | {
                "chainId": self.network_id,
                "nonce": int(self.rpc("eth_getTransactionCount", origin, "pending"), 16),
                "gas": min(self.gas_limit(), 1_000_000 + 1_000 * len(fields["data"])),
                "maxFeePerGas": 2 * self._head("baseFeePerGas") + TIP,
                "maxPriorityFeePerGas": TIP,
            }
            signed = Account.sign_transaction(transaction, sender.key)
            tx_hash = self.rpc("eth_sendRawTransaction", to_hex(signed.raw_transaction))
        receipt = wait_for(lambda: self.rpc("eth_getTransactionReceipt", tx_hash), "a receipt")
        if receipt["status"] != "0x1":
            raise Reverted(b"")
        return receipt


@contextmanager
def evm_chain(
    clock: Clock,
    node: str = "py-evm",
    *,
    confirmations: int = 1,
    anvil_flags: Sequence[str] = (),
    port: int = 0,
) -> Iterator[EvmChain]:
    """`node` is "py-evm", "anvil", or the URL of a development node that is already running."""
    with ExitStack() as stack:
        if node == "py-evm":
            app = evm_api.create_app(EvmNode(clock, 0.1 if confirmations > 1 else 1))
            url = stack.enter_context(Server(app, port=port)).url
        elif node == "anvil":
            flags = ["--timestamp", str(clock.now()), *anvil_flags]
            if confirmations > 1 and not {"--block-time", "--no-mining"} & set(flags):
                flags += ["--block-time", "0.2", "--mixed-mining"]
            url = stack.enter_context(run_anvil(*flags))
        else:
            url = node
        chain = EvmChain(url, stack.enter_context(closing(Rpc(url))), clock, confirmations)
        if url == node:
            chain.rpc("evm_mine")  # an idle node's head is older than its clock
        chain.keep_time()
        yield chain
