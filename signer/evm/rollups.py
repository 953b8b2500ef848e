"""What a rollup charges for posting a transaction to Ethereum."""

from eth_abi.abi import encode

from contracts_abi.call import selector
from signer.config import EvmConfig
from signer.evm.errors import RpcError
from signer.evm.node import Node, Receipt, to_hex

OP_ORACLE = bytes.fromhex("420000000000000000000000000000000000000F")
ENVELOPE = bytes(range(1, 61))  # stands for the transaction's other fields


class Rollup:
    """Known networks say what they are. Any other shows it by its replies."""

    def __init__(self, node: Node, config: EvmConfig) -> None:
        self._node = node
        network = config.network
        self.takes_gas = network.l1_gas  # as Arbitrum does, so that only an estimate will do
        self._has_oracle = network.l1_fee if network.public else None
        self._last_fee = 0

    def l1_fee(self, data: bytes) -> int:
        """The OP stack's fee on top of the gas, with a quarter to spare. Zero elsewhere."""
        if self._has_oracle is None:
            self._has_oracle = bool(self._node.code(OP_ORACLE))
        return (self._ask_oracle(data) or self._last_fee) * 5 // 4

    def note(self, receipt: Receipt) -> None:
        self._last_fee = receipt.l1_fee
        self.takes_gas |= receipt.l1_gas > 0

    def _ask_oracle(self, data: bytes) -> int:
        if not self._has_oracle:
            return 0
        question = selector("getL1Fee(bytes)") + encode(["bytes"], [ENVELOPE + data])
        try:
            answer = self._node.call({"to": to_hex(OP_ORACLE), "data": to_hex(question)})
        except RpcError:
            return 0
        return int.from_bytes(answer[:32])
