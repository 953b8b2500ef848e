"""What reading needs of a chain."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Protocol

from contracts_abi.events import Log
from signer.rpc.endpoints import Endpoints


class Seen(NamedTuple):
    """A transaction that is in a block."""

    state: Literal["final", "reverted", "mined"]
    block: int
    block_time: int
    sender: bytes | None
    logs: Sequence[Log]


class Source(Protocol):
    endpoints: Endpoints[Any]
    wallets_per_call: int  # through Multicall3
    reads_at_block: bool  # or else only at the head

    def code(self, address: bytes) -> bytes: ...

    def call(self, contract: bytes, data: bytes, block: int) -> bytes:
        """At that block, or a later one where a node cannot be told. Empty if the call fails."""

    def transaction(self, tx_hash: str) -> Seen | None:
        """`tx_hash` is 64 hex digits."""
