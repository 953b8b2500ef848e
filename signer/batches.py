"""A request for charges, and what became of it."""

import time
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from contracts_abi.call import Pair


class State(StrEnum):
    """Only `PENDING` ever changes, and only to one of the next four."""

    PENDING = "pending"
    CONFIRMED = "confirmed"
    REVERTED = "reverted"
    DROPPED = "dropped"
    UNKNOWN = "unknown"  # the operator has stopped the signer from following it
    SKIPPED = "skipped"
    VOIDED = "voided"


class Withdrawal(StrEnum):
    """Why an open batch is being given up."""

    OPERATOR = "operator"
    STOP = "stop"  # the merchant has stored a cancel, a pause or a hold
    EXPIRY = "expiry"
    REORG = "reorg"
    SIZE = "size"

    @property
    def in_words(self) -> str:
        return {
            Withdrawal.OPERATOR: "abandoned by the operator",
            Withdrawal.STOP: "withdrawn by the merchant",
            Withdrawal.EXPIRY: "withdrawn after valid_for_seconds",
            Withdrawal.REORG: "withdrawn after a reorg",
            Withdrawal.SIZE: "withdrawn, since a node takes no transaction with so much gas",
        }[self]


class Result(StrEnum):
    PENDING = "pending"
    CHARGED = "charged"
    FAILED = "failed"
    SKIPPED = "skipped"
    UNKNOWN = "unknown"


class Payer(NamedTuple):
    """Who pays what. It serves only to explain a failure that has no reason."""

    wallet: str
    token: str | None
    amount: int


class BlockRef(NamedTuple):
    number: int
    hash: str


class Usage(NamedTuple):
    """What a mined transaction consumed. All but the number of items is TRON's."""

    items: int
    energy: int = 0
    bandwidth: int = 0
    energy_fee: int = 0  # TRX burned for want of staked energy


@dataclass
class Item:
    pair: Pair
    sent_as: tuple[int | str, str]  # the pair as the caller wrote it, which is how it goes back
    payer: Payer | None = None
    result: Result = Result.PENDING
    reason: str | None = None

    def close(self, result: Result, reason: str | None = None) -> None:
        self.result, self.reason = result, reason


@dataclass(frozen=True)
class Transaction:
    hash: str
    raw: bytes = field(repr=False)
    max_cost: int
    terms: dict[str, int]  # the family's own: gas and fees, or reference block and expiry
    nonce: int | None = None
    noop: bool = False
    signed_at: float = field(default_factory=time.time)


@dataclass
class Batch:
    """A batch with no items fills a gap in the nonces."""

    request_id: str
    chain_id: int | None
    state: State
    items: list[Item] = field(default_factory=list)
    transactions: list[Transaction] = field(default_factory=list)
    created_at: float = field(default_factory=time.time)
    mined_hash: str | None = None
    fee_paid: int | None = None
    error: str | None = None
    withdrawn: Withdrawal | None = None
    settled_at: float | None = None
    spent_by: str | None = None  # whatever took its nonce: a charge, a no-op or a stranger's
    block: BlockRef | None = None  # where that was
    usage: Usage | None = None
    repeats: str | None = None  # the final batch that a reorg undid, and that this one redoes
    pruned: bool = False  # its items and transactions are gone
    nonce: int | None = None

    @property
    def charged(self) -> set[Pair]:
        """The pairs that it has charged, or may have."""
        return {item.pair for item in self.items if item.result in (Result.CHARGED, Result.UNKNOWN)}

    @property
    def signed(self) -> list[Item]:
        """The items that its transactions carry."""
        return [item for item in self.items if item.result is not Result.SKIPPED]

    @property
    def pending(self) -> list[Item]:
        return [item for item in self.items if item.result is Result.PENDING]

    @property
    def pairs(self) -> list[Pair]:
        """What is to be signed, or what an open batch's transactions carry."""
        return [item.pair for item in self.pending]

    @property
    def latest(self) -> Transaction:
        return self.transactions[-1]

    def is_overdue(self, seconds: float) -> bool:
        return self.state is State.PENDING and time.time() - self.created_at > seconds

    @property
    def tx_hash(self) -> str | None:
        billing = [each.hash for each in self.transactions if not each.noop]
        return self.mined_hash or (billing[-1] if billing else None)
