"""What a final receipt means for a batch, whether the transaction was ours or a stranger's."""

from collections.abc import Iterator
from dataclasses import replace

from contracts_abi.events import Verdict
from signer.alerts import Kind, Trouble
from signer.batches import Batch, State, Transaction, Usage
from signer.chain import Settle, Step
from signer.contract import Contract
from signer.evm.fees import GasPlan
from signer.evm.node import Mined, Node, Receipt
from signer.evm.rollups import Rollup
from signer.evm.wallet import terms_of
from signer.journal.history import History

LEFT_OUT = Verdict(False, "left out of the transaction that took this batch's nonce")


class Outcomes:
    def __init__(
        self, node: Node, contract: Contract, history: History, gas: GasPlan, rollup: Rollup
    ) -> None:
        self._node = node
        self._contract = contract
        self._history = history
        self._gas = gas
        self._rollup = rollup

    def of_ours(self, batch: Batch, sent: Transaction, receipt: Receipt) -> Iterator[Step]:
        terms, fee = terms_of(sent), _fee(sent, receipt)
        done = Settle(batch, State.CONFIRMED, receipt.hash, fee, spent_by=receipt.hash)
        done = replace(done, block=receipt.block)
        if sent.noop:
            if batch.items:
                why = batch.withdrawn.in_words if batch.withdrawn else "withdrawn"
                error = f"{why}, and a no-op took its nonce"
                done = replace(done, state=State.DROPPED, mined_hash=None, error=error)
            yield done
            return
        self._rollup.note(receipt)
        pairs = batch.pairs
        verdicts = self._contract.judge(pairs, receipt.logs)
        all_well = receipt.succeeded and all(each.charged for each in verdicts.values())
        starved = not all_well and receipt.gas_used > terms.gas * 7 // 8
        self._gas.needs((receipt.gas_used - receipt.l1_gas) * (2 if starved else 1), len(pairs))
        if starved:
            yield Trouble(
                Kind.GAS_STARVED,
                f"batch {batch.request_id} ran short of gas; raise gas_per_item,"
                f" which is {self._gas.per_item} until the next restart",
            )
        if receipt.succeeded:
            yield replace(done, verdicts=verdicts, usage=Usage(len(pairs)))
        else:
            error = "the transaction " + ("ran out of gas" if starved else "reverted")
            yield replace(done, state=State.REVERTED, error=error)

    def of_foreign(self, batch: Batch, spender: Mined, receipt: Receipt, what: str) -> Settle:
        """The outcome of a batch whose nonce was used by a transaction that we did not sign.

        `dropped` lets the merchant charge again, so it needs proof that no charge was made. The
        address that the transaction called is no proof: any contract may have called ours.
        """
        dropped = Settle(
            batch, State.DROPPED, error=what, spent_by=receipt.hash, block=receipt.block
        )
        plain_transfer = not spender.data and not receipt.logs
        if not batch.items or not receipt.succeeded or plain_transfer:
            return dropped
        pairs = batch.pairs
        verdicts = self._contract.judge(pairs, receipt.logs)
        error = None
        if self._logs_can_tell(batch, receipt):
            if not any(each.charged for each in verdicts.values()):
                return dropped
            verdicts = dict.fromkeys(pairs, LEFT_OUT) | verdicts
        elif not self._is_the_same_call(batch, spender):
            error = f"{what}; its logs cannot tell whether it made this batch's charges"
        return replace(
            dropped,
            state=State.CONFIRMED,
            mined_hash=receipt.hash,
            fee=receipt.gas_used * (receipt.gas_price or 0) + receipt.l1_fee,
            verdicts=verdicts,
            error=error,
        )

    def _is_the_same_call(self, batch: Batch, spender: Mined) -> bool:
        billed = self._contract.call.decode(spender.data) or ()
        return spender.to == self._contract.address and set(batch.pairs) <= set(billed)

    def _logs_can_tell(self, batch: Batch, receipt: Receipt) -> bool:
        """The lack of an event counts only if this contract is known to write that event."""
        events, address = self._contract.events, self._contract.address
        topics = events.charge_topics()
        if not topics or not events.tells_apart(batch.pairs):
            return False
        written = {log.topics[0] for log in receipt.logs if log.address == address and log.topics}
        if written.intersection(topics) or self._history.has_read_a_charge():
            return True
        code = self._node.code(address)
        return any(topic in code for topic in topics)


def _fee(sent: Transaction, receipt: Receipt) -> int:
    """A receipt cannot make a transaction's gas cost more than was signed for."""
    terms = terms_of(sent)
    most = terms.price.max_fee
    price = most if receipt.gas_price is None else min(most, receipt.gas_price)
    return min(receipt.gas_used, terms.gas) * price + receipt.l1_fee
