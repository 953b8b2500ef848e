"""An EVM chain, as the core sees it."""

from collections.abc import Iterator, Sequence

from contracts_abi import bytecode
from contracts_abi.call import Pair, selector
from signer.alerts import Kind, Trouble
from signer.batches import Batch, Transaction
from signer.chain import Draft, PastCall, Reverted, Step
from signer.config import EvmConfig
from signer.contract import Contract
from signer.evm import fees
from signer.evm.errors import Refusal, RpcError
from signer.evm.follower import Follower
from signer.evm.node import Node, to_hex
from signer.evm.quotes import Quotes
from signer.evm.wallet import Wallet


class EvmChain:
    def __init__(
        self, config: EvmConfig, contract: Contract, key: bytes, node: Node, poll_seconds: float
    ) -> None:
        self._contract = contract
        self._node = node
        self._wallet = Wallet(key, config.network_id, contract)
        self.address = self._wallet.address
        self._gas = fees.GasPlan(config)
        self._quotes = Quotes(node, config, self.address)
        self._follower = Follower(
            config, contract, node, self._wallet, self._quotes, self._gas, poll_seconds
        )

    def batch_limit(self) -> int:
        return self._gas.most_items()

    def balance(self) -> int:
        self._gas.fit_block(self._quotes.current().head.gas_limit)
        return self._quotes.read_funds()

    def code(self, address: bytes) -> bytes:
        return self._node.code(address)

    def implementation(self, proxy: bytes) -> bytes | None:
        for slot in bytecode.IMPLEMENTATION_SLOTS:
            if word := self._node.storage(proxy, slot):
                return word.to_bytes(32)[12:]
        if beacon := self._node.storage(proxy, bytecode.BEACON_SLOT):
            try:
                return self.read(beacon.to_bytes(32)[12:], selector("implementation()"))[12:32]
            except Reverted:
                return None
        return None

    def past_call(self, tx_hash: str) -> PastCall | None:
        found = self._node.transaction("0x" + tx_hash)
        return PastCall(found.sender, found.to, found.data) if found else None

    def read(self, contract: bytes, data: bytes) -> bytes:
        try:
            return self._node.call(self._call(contract, data, self._gas.ceiling))
        except RpcError as error:
            raise self._reverted(error) from None

    def prepare(self, pairs: Sequence[Pair]) -> Draft:
        quote, cap = self._quotes.current(), self._quotes.cap
        if quote.market.going_rate > cap:
            rate = quote.market.going_rate / fees.GWEI
            raise Trouble(Kind.FEE_CAP, f"gas costs {rate:g} gwei, which is above max_fee_gwei")
        self._gas.fit_block(quote.head.gas_limit)
        gas = self._gas_for(pairs)
        price = fees.capped(quote.market.offer, cap)
        next_nonce = self._node.nonce(self.address, "pending")

        def sign(chosen: Sequence[Pair], last_nonce: int | None) -> Transaction:
            # The journal outranks a node that lags, and the node knows of other senders.
            nonce = next_nonce if last_nonce is None else max(next_nonce, last_nonce + 1)
            return self._wallet.bill(chosen, nonce, gas, price, quote.head.number)

        return Draft(sign, gas * price.max_fee, quote.funds, next_nonce)

    def _gas_for(self, pairs: Sequence[Pair]) -> int:
        """Runs the call once with the planned gas, and estimates only if that fails."""
        gas = self._gas.limit(len(pairs))
        call = self._call(self._contract.address, self._contract.call.encode(pairs), gas)
        try:
            self._node.call(call)
        except RpcError:
            self.read(self._contract.address, self._contract.call.encode(pairs))
        else:
            return gas
        try:
            needed = self._node.estimate({**call, "gas": hex(self._gas.ceiling)})
        except RpcError as error:
            raise self._reverted(error) from None
        return self._gas.needs(needed, len(pairs))

    def broadcast(self, transaction: Transaction) -> None:
        try:
            self._node.send(transaction.raw)
        except RpcError as error:
            refusal = error.refusal()
            if refusal is Refusal.NO_FUNDS:
                message = f"fund {self.address}: it cannot pay for gas"
                raise Trouble(Kind.NO_FUNDS, message) from None
            # Whether a used nonce was used by us is for the follower to find out.
            if refusal not in (Refusal.DUPLICATE, Refusal.NONCE_USED):
                message = f"the node refused the transaction: {self._clean(str(error))}"
                raise Trouble(Kind.BROADCAST_REFUSED, message) from None

    def follow(self, batches: Sequence[Batch]) -> Iterator[Step]:
        return self._follower.follow(batches)

    def _call(self, contract: bytes, data: bytes, gas: int) -> dict[str, str]:
        return {"from": self.address, "to": to_hex(contract), "data": to_hex(data), "gas": hex(gas)}

    def _reverted(self, error: RpcError) -> Reverted:
        if data := error.revert_data():
            return Reverted(self._contract.reverts.reason(data))
        return Reverted(self._clean(error.revert_text()))

    def _clean(self, text: str) -> str:
        return self._node.endpoints.clean(text)
