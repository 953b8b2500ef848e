"""What the sandbox needs from a chain of either family. An address is 20 bytes on both."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from eth_abi.abi import decode
from eth_keys.datatypes import PrivateKey

from sandbox.errors import SandboxError

ERROR_SELECTOR = bytes.fromhex("08c379a0")  # Error(string)


class Reverted(SandboxError):
    """A contract refused a call."""

    def __init__(self, output: bytes) -> None:
        self.reason = revert_reason(output)
        super().__init__(f"the contract refused: {self.reason or 'no reason given'}")


def revert_reason(output: bytes) -> str:
    return str(decode(["string"], output[4:])[0]) if output.startswith(ERROR_SELECTOR) else ""


@dataclass(frozen=True)
class Wallet:
    """A test wallet. Anyone can derive its key from its name, so it must never hold real funds."""

    name: str

    @cached_property
    def key(self) -> bytes:
        return hashlib.sha256(f"paycycle sandbox wallet {self.name}".encode()).digest()

    @cached_property
    def address(self) -> bytes:
        return bytes(PrivateKey(self.key).public_key.to_canonical_address())


@dataclass(frozen=True)
class Log:
    address: bytes
    topics: tuple[bytes, ...]
    data: bytes


@dataclass(frozen=True)
class MinedLog:
    log: Log
    block: int
    tx_hash: str


class Chain(Protocol):
    family: str
    url: str
    network_id: int
    owner: Wallet
    # None where the chain's time follows the test clock. Elsewhere, the contracts whose own time
    # `keep_time` moves in its place, and by how many seconds it has.
    shifted: dict[bytes, int] | None

    def format(self, address: bytes) -> str:
        """The address as this chain's users write it."""

    def give_gas(self, address: bytes) -> None:
        """Top up the native coin, if little is left."""

    def deploy(self, code: bytes) -> bytes: ...

    def call(self, to: bytes, data: bytes) -> bytes: ...

    def transact(self, sender: Wallet, to: bytes, data: bytes) -> str:
        """Mine a call and return its hash, or raise `Reverted`."""

    def gas_limit(self) -> int:
        """The most that one call of `transact` may use."""

    def height(self) -> int: ...

    def final_height(self) -> int:
        """The newest block that counts as settled."""

    def logs(self, address: bytes, first: int, last: int) -> list[MinedLog]: ...

    def keep_time(self) -> None:
        """Bring the head block up to the test clock."""
