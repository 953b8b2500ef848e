"""The interface behind which EVM and TRON sit.

A chain reads nodes and signs, but never touches the journal and never sends of its own accord.
It hands what it signed to the core, which writes it down before asking for the broadcast.
Any method that needs a node may raise `Trouble`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from contracts_abi.call import Pair
from contracts_abi.events import Verdict
from signer.alerts import Trouble
from signer.batches import Batch, State, Transaction


class Reverted(Exception):
    """The simulated call failed as a whole. `reason` is empty if the contract gave none."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


class TooHeavy(Exception):
    """The call needs more time or fees than one transaction may use."""


@dataclass(frozen=True)
class Draft:
    """A simulated and priced call. `sign` needs no node, so it can run inside the journal's lock.

    It takes any subset of the simulated pairs, and the last nonce that the journal knows.
    """

    sign: Callable[[Sequence[Pair], int | None], Transaction]
    max_cost: int
    funds: int
    next_nonce: int | None = None
    failures: Mapping[Pair, str] = field(default_factory=dict)  # where a simulation shows logs


@dataclass(frozen=True)
class Settle:
    """The batch is final, and the chain has shown proof."""

    batch: Batch
    state: State
    mined_hash: str | None = None
    fee: int = 0
    verdicts: Mapping[Pair, Verdict] = field(default_factory=dict)
    error: str | None = None
    too_heavy: bool = False


class Replace(NamedTuple):
    """Send this for the batch. At most one of a batch's transactions can ever be mined."""

    batch: Batch
    transaction: Transaction


class Resend(NamedTuple):
    batch: Batch


class Fill(NamedTuple):
    """Send this no-op, for a nonce that no batch holds."""

    transaction: Transaction


Step = Settle | Replace | Resend | Fill | Trouble


class PastCall(NamedTuple):
    sender: bytes
    contract: bytes
    data: bytes


class Chain(Protocol):
    address: str  # the account that calls the contract and pays the fees

    def batch_limit(self) -> int:
        """The most items that fit in a transaction. Asks no node."""

    def balance(self) -> int: ...

    def code(self, address: bytes) -> bytes: ...

    def implementation(self, proxy: bytes) -> bytes | None:
        """The contract behind a proxy, where the node can tell."""

    def past_call(self, tx_hash: str) -> PastCall | None: ...

    def read(self, contract: bytes, data: bytes) -> bytes:
        """Run a call without sending it, or raise `Reverted`."""

    def prepare(self, pairs: Sequence[Pair]) -> Draft:
        """Simulate and price the billing call, or raise `Reverted` or `TooHeavy`."""

    def broadcast(self, transaction: Transaction) -> None:
        """A `Trouble` from here never means that the transaction was not sent."""

    def follow(self, batches: Sequence[Batch]) -> Iterator[Step]:
        """Look at the open batches once, oldest first, and say what to do next."""
