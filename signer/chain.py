"""The interface behind which EVM and TRON sit.

A chain reads nodes and the journal, and signs, but never writes and never sends of its own accord.
It hands what it signed to the core, which writes it down before asking for the broadcast.
Any method that needs a node may raise `Trouble`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from contracts_abi.call import Pair
from contracts_abi.events import Verdict
from signer.alerts import Trouble
from signer.batches import Batch, BlockRef, State, Transaction, Usage
from signer.journal.history import EarlierRun
from signer.rpc.endpoints import Endpoints


class Reverted(Exception):
    """The simulated call failed as a whole. `reason` is empty if the contract gave none."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


class TooHeavy(Exception):
    """The call needs more time, gas or energy than one transaction may use."""


class FewerFit(Exception):
    """At this moment's prices or energy, only `count` of the items can be paid for at once."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self.count = count


class NotYetKnown(Exception):
    """The chain will answer this question, but has not yet."""


class NotPossible(Exception):
    """The operator has asked for something that cannot be done. The message says why."""


@dataclass(frozen=True)
class Draft:
    """A simulated and priced call. Its functions run while no other batch is being signed.

    `afford` returns the most that it can cost, or raises if it may not be sent now. `sign` comes
    after it, and takes any subset of the simulated pairs.
    """

    afford: Callable[[], int]
    sign: Callable[[Sequence[Pair]], Transaction]
    failures: Mapping[Pair, str] = field(default_factory=dict)  # where a simulation shows logs
    warning: Trouble | None = None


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
    spent_by: str | None = None
    block: BlockRef | None = None
    usage: Usage | None = None
    frees_nonce: bool = False


class Replace(NamedTuple):
    """Send this for the batch. At most one of a batch's transactions can ever be mined."""

    batch: Batch
    transaction: Transaction


class Resend(NamedTuple):
    batch: Batch


class TooLarge(NamedTuple):
    """A node will not take a transaction with so much gas, whatever it pays."""

    batch: Batch


class Fill(NamedTuple):
    """Send this no-op, for a nonce that no batch holds."""

    transaction: Transaction


class Redo(NamedTuple):
    """A reorg has undone this final batch."""

    batch: Batch


Step = Settle | Replace | Resend | TooLarge | Fill | Redo | Trouble


class Resources(NamedTuple):
    """What a TRON account can spend besides TRX. Bandwidth includes the free daily share."""

    energy: int
    energy_limit: int
    bandwidth: int
    bandwidth_limit: int
    energy_price: int  # in sun, where TRX has to pay instead
    bandwidth_price: int


class Reading(NamedTuple):
    """The account at one moment."""

    balance: int
    position: int  # how far it has come: its count of transactions, or the chain's height
    troubles: Sequence[Trouble] = ()
    resources: Resources | None = None
    can_pay: bool = True  # for at least one charge
    needs_coin: bool = True  # false where staking pays for everything


class PastCall(NamedTuple):
    sender: bytes
    contract: bytes
    data: bytes


class Chain(Protocol):
    address: str  # the account that calls the contract and pays the fees
    endpoints: Endpoints[Any]

    def batch_limit(self) -> int:
        """The most items that fit in a transaction. Asks no node."""

    def mined(self) -> frozenset[str]:
        """The open batches that were in a block when last looked at. Asks no node."""

    def final_height(self) -> int:
        """Rises while finality comes nearer to a batch that waits for it. Asks no node."""

    def rival_nonces(self) -> set[int]:
        """Open batches' nonces for which a node holds another sender's transaction."""

    def read_account(self) -> Reading: ...

    def probe(self) -> list[str]:
        """Make every kind of call that billing needs. Returns what billing has to do without."""

    def code(self, address: bytes) -> bytes: ...

    def implementation(self, proxy: bytes) -> bytes | None:
        """The contract behind a proxy, where the node can tell."""

    def past_call(self, tx_hash: str) -> PastCall | None: ...

    def read(self, contract: bytes, data: bytes) -> bytes:
        """Run a call without sending it, or raise `Reverted` or `TooHeavy`."""

    def prepare(self, pairs: Sequence[Pair]) -> Draft:
        """Simulate and price the billing call, or raise `Reverted`, `TooHeavy` or `FewerFit`."""

    def broadcast(self, transaction: Transaction, wanted: Callable[[], bool], turn: int) -> bool:
        """Whether a node has it now. `wanted` is asked before each try. `turn` picks the URL.

        A `Trouble` from here never means that the transaction was not sent.
        """

    def follow(self, batches: Sequence[Batch]) -> Iterator[Step]:
        """Look at the open batches once, oldest first, and say what to do next."""

    def review(self) -> Iterator[Step]:
        """See whether the final batches are still on the chain."""

    def unexplained_since(self, run: EarlierRun) -> str | None:
        """What the account may have sent since that run without the journal knowing, if anything.

        May raise `NotYetKnown`.
        """

    def outbid(self, nonce: int | None) -> list[Transaction]:
        """No-ops for that nonce, or for all that hold up billing. May raise `NotPossible`."""
