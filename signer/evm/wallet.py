"""The only code that uses an EVM key. It can sign a billing call and a no-op, and nothing else."""

from collections.abc import Sequence
from typing import Any

from contracts_abi.call import Pair
from signer.accounts import Account
from signer.batches import Transaction
from signer.contract import Contract
from signer.evm.fees import Price
from signer.evm.node import to_hex


class Wallet:
    def __init__(self, key: bytes, network_id: int, contract: Contract) -> None:
        self._account = Account.from_key(key)
        self._network_id = network_id
        self._contract = contract
        self.address: str = self._account.address
        self.raw_address = bytes.fromhex(self.address[2:])

    def bill(
        self, pairs: Sequence[Pair], nonce: int, gas: int, price: Price, block: int
    ) -> Transaction:
        data = self._contract.call.encode(pairs)
        return self._sign(self._contract.address, data, nonce, gas, price, block)

    def noop(self, nonce: int, gas: int, price: Price, block: int) -> Transaction:
        return self._sign(self.raw_address, b"", nonce, gas, price, block)

    def _sign(
        self, to: bytes, data: bytes, nonce: int, gas: int, price: Price, block: int
    ) -> Transaction:
        fields: dict[str, Any] = {"to": to, "data": data, "value": 0, "nonce": nonce, "gas": gas}
        terms = {"gas": gas, "max_fee": price.max_fee, "block": block}
        if price.tip is None:
            fields["gasPrice"] = price.max_fee
        else:
            fields |= {"maxFeePerGas": price.max_fee, "maxPriorityFeePerGas": price.tip}
            terms["tip"] = price.tip
        signed = self._account.sign_transaction({**fields, "chainId": self._network_id})
        return Transaction(
            hash=to_hex(bytes(signed.hash)),
            raw=bytes(signed.raw_transaction),
            max_cost=gas * price.max_fee,
            terms=terms,
            nonce=nonce,
            noop=not data,
        )


def price_of(transaction: Transaction) -> Price:
    return Price(transaction.terms["max_fee"], transaction.terms.get("tip"))
