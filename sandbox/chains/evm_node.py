"""A small EVM chain on py-evm. It mines each transaction at once and never reorganises."""

import time
from dataclasses import dataclass

from eth.abc import SignedTransactionAPI
from eth.exceptions import UnrecognizedTransactionType
from eth.vm.forks.shanghai.transactions import ShanghaiTransactionBuilder
from eth_hash.auto import keccak
from eth_keys.exceptions import BadSignature
from eth_typing import Address
from eth_utils.exceptions import ValidationError
from rlp.exceptions import RLPException

from paycycle.clock import Clock
from sandbox.chains.machine import GAS_LIMIT, NETWORK_ID, Call, Outcome, PyMachine
from sandbox.chains.rpc import RpcError

BASE_FEE = 10**9
# Blocks are made when someone looks. After a long silence the older slots count as missed.
MAX_CATCH_UP = 64


@dataclass(frozen=True)
class Mined:
    transaction: SignedTransactionAPI
    call: Call
    outcome: Outcome


@dataclass(frozen=True, slots=True)
class Block:
    number: int
    hash: bytes
    parent: bytes
    timestamp: int
    version: int
    mined: Mined | None


class EvmNode:
    """Not thread-safe: `evm_api` serves one request at a time."""

    def __init__(self, clock: Clock, block_seconds: float) -> None:
        self.machine = PyMachine()
        self.blocks = [Block(0, keccak(b"genesis"), bytes(32), clock.now(), 0, None)]
        self.block_of: dict[bytes, Block] = {}
        self._clock = clock
        self._block_seconds = block_seconds
        self._sealed_at = time.monotonic()
        self._queued: dict[tuple[bytes, int], SignedTransactionAPI] = {}

    def catch_up(self) -> None:
        """Add the empty blocks that time has brought, so that confirmations keep coming."""
        slots = int((time.monotonic() - self._sealed_at) / self._block_seconds)
        for _ in range(min(slots, MAX_CATCH_UP)):
            self.seal()
        if self.blocks[-1].timestamp < self._clock.now():
            self.seal()

    def seal(self, mined: Mined | None = None, timestamp: int | None = None) -> None:
        head = self.blocks[-1]
        block = Block(
            number=head.number + 1,
            hash=keccak(head.hash + (mined.transaction.hash if mined else b"")),
            parent=head.hash,
            timestamp=timestamp or self._now(),
            version=self.machine.version,
            mined=mined,
        )
        self.blocks.append(block)
        self._sealed_at = time.monotonic()
        if mined:
            self.block_of[mined.transaction.hash] = block

    def queued(self, tx_hash: bytes) -> SignedTransactionAPI | None:
        return next((each for each in self._queued.values() if each.hash == tx_hash), None)

    def send(self, raw: bytes) -> bytes:
        """Mine a transaction, or queue it behind a gap in its nonces. Refusals are geth's."""
        try:
            transaction = ShanghaiTransactionBuilder.decode(raw)
            sender = transaction.sender
        except (RLPException, ValidationError, BadSignature, UnrecognizedTransactionType):
            raise RpcError("the transaction cannot be decoded") from None
        self._check(transaction)
        self._queued[sender, transaction.nonce] = transaction
        while ready := self._queued.pop((sender, self._nonce(sender)), None):
            if self._affordable(ready):
                call, timestamp = _call(ready), self._now()
                self.seal(Mined(ready, call, self.machine.apply(call, timestamp)), timestamp)
        return transaction.hash

    def _check(self, transaction: SignedTransactionAPI) -> None:
        nonce = self._nonce(transaction.sender)
        if transaction.chain_id != NETWORK_ID:
            raise RpcError("invalid chain id for signer")
        if transaction.nonce < nonce:
            raise RpcError(f"nonce too low: next nonce {nonce}, tx nonce {transaction.nonce}")
        if transaction.gas > GAS_LIMIT:
            raise RpcError("exceeds block gas limit")
        if transaction.gas < _call(transaction).intrinsic_gas:
            raise RpcError("intrinsic gas too low")
        if transaction.max_fee_per_gas < BASE_FEE:
            raise RpcError("max fee per gas less than block base fee")
        if not self._affordable(transaction):
            raise RpcError("insufficient funds for gas * price + value")
        if rival := self._queued.get((transaction.sender, transaction.nonce)):
            if rival.hash == transaction.hash:
                raise RpcError("already known")
            if (
                transaction.max_fee_per_gas * 10 < rival.max_fee_per_gas * 11
                or transaction.max_priority_fee_per_gas * 10 < rival.max_priority_fee_per_gas * 11
            ):
                raise RpcError("replacement transaction underpriced")

    def _affordable(self, transaction: SignedTransactionAPI) -> bool:
        balance = self.machine.state(self.machine.version).get_balance(transaction.sender)
        return balance >= transaction.gas * transaction.max_fee_per_gas + transaction.value

    def _nonce(self, sender: Address) -> int:
        return self.machine.state(self.machine.version).get_nonce(sender)

    def _now(self) -> int:
        return max(self._clock.now(), self.blocks[-1].timestamp)


def _call(transaction: SignedTransactionAPI) -> Call:
    price = min(transaction.max_fee_per_gas, BASE_FEE + transaction.max_priority_fee_per_gas)
    return Call(
        sender=transaction.sender,
        to=transaction.to,
        data=transaction.data,
        value=transaction.value,
        gas=transaction.gas,
        gas_price=price,
    )
