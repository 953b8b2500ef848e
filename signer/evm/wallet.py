"""The only code that uses an EVM key. It can sign a billing call and a no-op, and nothing else."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from contracts_abi.call import Pair
from signer.accounts import Account
from signer.batches import Transaction
from signer.contract import Contract
from signer.evm.fees import Price
from signer.evm.node import to_hex


class Terms(NamedTuple):
    gas: int
    price: Price
    block: int  # the head at the time of signing
    l1_fee: int

    @property
    def max_cost(self) -> int:
        return self.gas * self.price.max_fee + self.l1_fee


class Wallet:
    def __init__(self, key: bytes, network_id: int, contract: Contract) -> None:
        self._account = Account.from_key(key)
        self._network_id = network_id
        self._contract = contract
        self.address: str = self._account.address
        self.raw_address = bytes.fromhex(self.address[2:])

    def bill(self, pairs: Sequence[Pair], nonce: int, terms: Terms) -> Transaction:
        return self._sign(self._contract.address, self._contract.call.encode(pairs), nonce, terms)

    def noop(self, nonce: int, terms: Terms) -> Transaction:
        return self._sign(self.raw_address, b"", nonce, terms)

    def _sign(self, to: bytes, data: bytes, nonce: int, offered: Terms) -> Transaction:
        gas, price, block, l1_fee = offered
        fields: dict[str, Any] = {"to": to, "data": data, "value": 0, "nonce": nonce, "gas": gas}
        terms = {"gas": gas, "max_fee": price.max_fee, "block": block, "l1_fee": l1_fee}
        if price.tip is None:
            fields["gasPrice"] = price.max_fee
        else:
            fields |= {"maxFeePerGas": price.max_fee, "maxPriorityFeePerGas": price.tip}
            terms["tip"] = price.tip
        signed = self._account.sign_transaction({**fields, "chainId": self._network_id})
        return Transaction(
            hash=to_hex(bytes(signed.hash)),
            raw=bytes(signed.raw_transaction),
            max_cost=offered.max_cost,
            terms=terms,
            nonce=nonce,
            noop=not data,
        )


def terms_of(transaction: Transaction) -> Terms:
    terms = transaction.terms
    price = Price(terms["max_fee"], terms.get("tip"))
    return Terms(terms["gas"], price, terms["block"], terms.get("l1_fee", 0))
