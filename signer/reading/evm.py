"""Reading an EVM chain."""

import threading
import time

from signer.config import EvmConfig
from signer.evm.errors import RpcError
from signer.evm.node import Node, to_hex
from signer.evm.proofs import Finality
from signer.reading.source import Seen

FINALITY_MAX_AGE = 1.0


class EvmSource:
    wallets_per_call = 250
    reads_at_block = True

    def __init__(self, config: EvmConfig, node: Node) -> None:
        self._node = node
        self.endpoints = node.endpoints
        self._finality = Finality(node, config.confirmations)
        self._looked_at = float("-inf")
        self._lock = threading.Lock()

    def code(self, address: bytes) -> bytes:
        return self._node.code(address)

    def call(self, contract: bytes, data: bytes, block: int) -> bytes:
        try:
            return self._node.call({"to": to_hex(contract), "data": to_hex(data)}, hex(block))
        except RpcError:
            return b""

    def transaction(self, tx_hash: str) -> Seen | None:
        receipt = self._node.receipt(f"0x{tx_hash}")
        if receipt is None:
            return None
        # Finality first: a header read after it cannot be from a fork that has died since.
        deep, header = self._is_deep(receipt.block.number), self._node.header(receipt.block.number)
        if header is None or header.hash != receipt.block.hash:
            return None
        seen = Seen("mined", header.number, header.seconds, receipt.sender, receipt.logs)
        return seen._replace(state="final" if receipt.succeeded else "reverted") if deep else seen

    def _is_deep(self, block: int) -> bool:
        with self._lock:
            outdated = time.monotonic() - self._looked_at > FINALITY_MAX_AGE
            if outdated and not self._finality.is_deep(block):
                self._finality.look()
                self._finality.forget()
                self._looked_at = time.monotonic()
            return self._finality.is_deep(block)
