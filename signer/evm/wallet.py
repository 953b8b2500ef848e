"""The only code that uses an EVM key. It can sign a billing call and a no-op, and nothing else."""

from collections.abc import Sequence
from typing import NamedTuple

import rlp
from eth_utils.crypto import keccak

from contracts_abi.call import Pair
from signer.addresses import EVM
from signer.batches import Transaction
from signer.contract import Contract
from signer.evm.fees import Price
from signer.evm.node import to_hex
from signer.keys import Key

DYNAMIC_FEE_TYPE = b"\x02"


class Terms(NamedTuple):
    gas: int
    price: Price
    block: int  # the head at the time of signing
    l1_fee: int

    @property
    def max_cost(self) -> int:
        return self.gas * self.price.max_fee + self.l1_fee


class Wallet:
    def __init__(self, key: Key, network_id: int, contract: Contract) -> None:
        self._key = key
        self._network_id = network_id
        self._contract = contract
        self.address = EVM.show(key.address)
        self.raw_address = key.address

    def bill(self, pairs: Sequence[Pair], nonce: int, terms: Terms) -> Transaction:
        return self._sign(self._contract.address, self._contract.call.encode(pairs), nonce, terms)

    def noop(self, nonce: int, terms: Terms) -> Transaction:
        return self._sign(self.raw_address, b"", nonce, terms)

    def _sign(self, to: bytes, data: bytes, nonce: int, offered: Terms) -> Transaction:
        gas, price, block, l1_fee = offered
        terms = {"gas": gas, "max_fee": price.max_fee, "block": block, "l1_fee": l1_fee}
        call = [gas, to, 0, data]  # with a value of zero
        if price.tip is None:
            raw = self._legacy([nonce, price.max_fee, *call])
        else:
            raw = self._dynamic_fee([self._network_id, nonce, price.tip, price.max_fee, *call, []])
            terms["tip"] = price.tip
        return Transaction(
            hash=to_hex(keccak(raw)),
            raw=raw,
            max_cost=offered.max_cost,
            terms=terms,
            nonce=nonce,
            noop=not data,
        )

    # eth-account has no public way to encode a transaction around a signature made elsewhere.
    def _legacy(self, fields: Sequence[object]) -> bytes:
        """As in EIP-155."""
        r, s, parity = self._key.sign(keccak(rlp.encode([*fields, self._network_id, 0, 0])))
        return bytes(rlp.encode([*fields, 35 + 2 * self._network_id + parity, r, s]))

    def _dynamic_fee(self, fields: Sequence[object]) -> bytes:
        """As in EIP-1559."""
        r, s, parity = self._key.sign(keccak(DYNAMIC_FEE_TYPE + rlp.encode(fields)))
        return DYNAMIC_FEE_TYPE + bytes(rlp.encode([*fields, parity, r, s]))


def terms_of(transaction: Transaction) -> Terms:
    terms = transaction.terms
    price = Price(terms["max_fee"], terms.get("tip"))
    return Terms(terms["gas"], price, terms["block"], terms.get("l1_fee", 0))
