"""Reading TRON."""

from signer.chain import TooHeavy
from signer.reading.source import Seen
from signer.tron.node import Node

NOBODY = bytes(20)


class TronSource:
    wallets_per_call = 25  # a node allows a read no more time than a transaction
    reads_at_block = False

    def __init__(self, node: Node) -> None:
        self._node = node
        self.endpoints = node.endpoints

    def code(self, address: bytes) -> bytes:
        return self._node.deployment(address).code

    def call(self, contract: bytes, data: bytes, block: int) -> bytes:
        try:
            simulation = self._node.simulate(NOBODY, contract, data)
        except TooHeavy:
            return b""
        return simulation.output if simulation.succeeded else b""

    def transaction(self, tx_hash: str) -> Seen | None:
        solid = self._node.info(tx_hash, solid=True, any_kind=True)
        info = solid or self._node.info(tx_hash, solid=False, any_kind=True)
        if info is None:
            return None
        call = self._node.past_call(tx_hash)
        seen = Seen("mined", info.block, info.block_time // 1000, call and call.sender, info.logs)
        if solid:
            return seen._replace(state="final" if info.result == "SUCCESS" else "reverted")
        return seen
