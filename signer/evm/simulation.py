"""Running calls without sending them, and the gas limits that follow."""

from collections.abc import Sequence

from contracts_abi.call import Pair
from signer.chain import Reverted, TooHeavy
from signer.contract import Contract
from signer.evm.errors import Refusal, RpcError
from signer.evm.fees import GasPlan
from signer.evm.node import Call, Node, to_hex
from signer.evm.rollups import Rollup

TRANSFER_GAS = 21_000


class Simulator:
    def __init__(
        self, node: Node, contract: Contract, sender: str, plan: GasPlan, rollup: Rollup
    ) -> None:
        self._node = node
        self._contract = contract
        self._sender = sender
        self._plan = plan
        self._rollup = rollup

    def read(self, contract: bytes, data: bytes) -> bytes:
        try:
            return self._node.call(self._call(contract, data, self._plan.ceiling))
        except RpcError as error:
            raise self._failure(error, data) from None

    def gas_for(self, pairs: Sequence[Pair]) -> int:
        """Runs the call once with the planned gas, and estimates only if that will not do."""
        address, data = self._contract.address, self._contract.call.encode(pairs)
        planned = self._plan.limit(len(pairs))
        try:
            self._node.call(self._call(address, data, planned))
        except RpcError as error:
            if error.refusal() is Refusal.GAS_TOO_LOW and not error.failed_in_execution():
                self._rollup.takes_gas = True
            else:
                self.read(address, data)
        else:
            if not self._rollup.takes_gas:
                return planned
        try:
            needed = self._node.estimate(self._call(address, data, self._plan.ceiling))
        except RpcError as error:
            raise self._failure(error, data) from None
        if self._rollup.takes_gas:
            return max(planned, self._plan.on_top_of(needed, len(pairs)))
        return self._plan.needs(needed, len(pairs))

    def noop_gas(self) -> int:
        """Some rollups ask more for a plain transfer than Ethereum does."""
        try:
            needed = self._node.estimate({"from": self._sender, "to": self._sender})
        except RpcError:
            return TRANSFER_GAS
        return self._plan.on_top_of(needed, 0) if needed > TRANSFER_GAS else TRANSFER_GAS

    def more_gas(self, pairs: Sequence[Pair], refused: int) -> int:
        """For a transaction that a node has turned away for too little. No pairs make a no-op."""
        self._rollup.takes_gas = True
        try:
            needed = self.gas_for(pairs) if pairs else self.noop_gas()
        except (Reverted, TooHeavy):
            needed = 0
        return min(self._plan.ceiling, needed if needed > refused else 2 * refused)

    def _call(self, contract: bytes, data: bytes, gas: int) -> Call:
        return {"from": self._sender, "to": to_hex(contract), "data": to_hex(data), "gas": hex(gas)}

    def _failure(self, error: RpcError, data: bytes) -> Reverted | TooHeavy:
        # Providers cap the gas of a simulation. That says nothing about the item that came last.
        several = len(self._contract.call.decode(data) or ()) > 1
        if (several and error.ran_out_of_gas()) or not error.failed_in_execution():
            return TooHeavy()
        if revert_data := error.revert_data():
            return Reverted(self._contract.reverts.reason(revert_data))
        return Reverted(self._node.endpoints.clean(error.revert_text()))
