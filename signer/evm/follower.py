"""What to do next about each open EVM batch. A batch keeps its nonce for life."""

import time
from collections.abc import Iterator, Sequence
from functools import partial

from contracts_abi.call import Pair
from contracts_abi.events import Verdict
from signer.alerts import Kind, Trouble
from signer.batches import Batch, State, Transaction
from signer.chain import Fill, Replace, Resend, Settle, Step
from signer.config import EvmConfig
from signer.contract import Contract
from signer.evm import fees
from signer.evm.errors import RpcError
from signer.evm.node import Node, Receipt
from signer.evm.proofs import Spenders, View
from signer.evm.quotes import Quotes
from signer.evm.wallet import Wallet, price_of
from signer.turns import Turns

TRANSFER_GAS = 21_000
MAX_FILLS_PER_ROUND = 16
# A no-op has to outbid a batch that is already at the cap, and uses a fraction of its gas.
ABANDON_CAP_FACTOR = 2
LEFT_OUT = Verdict(False, "left out of the transaction that took this batch's nonce")


class Follower:
    def __init__(
        self,
        config: EvmConfig,
        contract: Contract,
        node: Node,
        wallet: Wallet,
        quotes: Quotes,
        gas: fees.GasPlan,
        max_quote_age: float,
    ) -> None:
        self._config = config
        self._contract = contract
        self._node = node
        self._wallet = wallet
        self._quote = partial(quotes.current, max_quote_age)
        self._cap = quotes.cap
        self._gas = gas
        self._spenders = Spenders(node, wallet.raw_address)
        self._turns = Turns()

    def follow(self, batches: Sequence[Batch]) -> Iterator[Step]:
        mined = self._node.nonce(self._wallet.address, "latest")
        by_nonce = {_nonce(batch): batch for batch in sorted(batches, key=_nonce)}
        if waiting := {nonce: batch for nonce, batch in by_nonce.items() if nonce >= mined}:
            yield from self._push(waiting, mined)
        if used := [batch for nonce, batch in by_nonce.items() if nonce < mined]:
            view = View(self._node, self._config.confirmations)
            yield from self._turns.take(used, lambda batch: self._conclude(batch, view))
        overdue = time.time() - self._config.stuck_after_seconds
        if any(batch.state is State.PENDING and batch.created_at < overdue for batch in batches):
            self._node.endpoints.rotate()

    def _push(self, waiting: dict[int, Batch], mined: int) -> Iterator[Step]:
        """Keep batches whose nonce is unused in the pool, at a price that gets them mined."""
        pooled = max(mined, self._node.nonce(self._wallet.address, "pending"))
        after_gap = [batch for nonce, batch in waiting.items() if nonce > pooled]
        if pooled not in waiting and after_gap and self._waited(after_gap[0].created_at):
            yield from self._fill(range(pooled, _nonce(after_gap[0])))
        for nonce, batch in waiting.items():
            giving_up = batch.abandoned and not batch.latest.noop
            if giving_up or self._waited(batch.latest.signed_at):
                yield from self._reprice(batch, blocking=giving_up or nonce == mined)
            elif nonce >= pooled:
                yield Resend(batch)

    def _fill(self, gap: range) -> Iterator[Step]:
        yield Trouble(Kind.NONCE_GAP, f"nonce {gap[0]} is unused and holds up later batches")
        quote, gas = self._quote(), self._noop_gas()
        price = fees.capped(quote.market.offer, self._cap)
        for nonce in gap[:MAX_FILLS_PER_ROUND]:
            yield Fill(self._wallet.noop(nonce, gas, price, quote.head.number))

    def _reprice(self, batch: Batch, blocking: bool) -> Iterator[Step]:
        quote, old = self._quote(), price_of(batch.latest)
        if not blocking and old.max_fee >= quote.market.going_rate:
            yield Resend(batch)  # it waits for an earlier nonce, and paying more would not help
            return
        cap = self._cap
        if batch.abandoned:
            cap = max(cap, price_of(batch.transactions[0]).max_fee) * ABANDON_CAP_FACTOR
        price = fees.bumped(old, quote.market.offer, cap)
        if price is None:
            yield Trouble(Kind.FEE_CAP, f"batch {batch.request_id} is waiting at max_fee_gwei")
            yield Resend(batch)
            return
        replacement = self._replacement(batch, price, quote.head.number)
        if replacement.max_cost <= quote.funds:
            yield Replace(batch, replacement)
        else:
            yield Trouble(Kind.NO_FUNDS, f"fund {self._wallet.address}: it cannot raise a fee")
            yield Resend(batch)

    def _replacement(self, batch: Batch, price: fees.Price, block: int) -> Transaction:
        if batch.abandoned or batch.latest.noop:
            return self._wallet.noop(_nonce(batch), self._noop_gas(), price, block)
        return self._wallet.bill(
            batch.pairs, _nonce(batch), batch.latest.terms["gas"], price, block
        )

    def _noop_gas(self) -> int:
        """Some rollups ask more for a plain transfer than Ethereum does."""
        address = self._wallet.address
        try:
            return max(TRANSFER_GAS, self._node.estimate({"from": address, "to": address}))
        except RpcError:
            return TRANSFER_GAS

    def _conclude(self, batch: Batch, view: View) -> Iterator[Step]:
        """The batch's nonce is used. Find out by what, and whether that is final."""
        if view.shallow_nonce is not None and _nonce(batch) > view.shallow_nonce:
            return
        for transaction in reversed(batch.transactions):
            receipt = self._node.receipt(transaction.hash)
            if receipt is None:
                continue
            if view.is_final(receipt.block_number, receipt.block_hash):
                yield from self._settle(batch, transaction, receipt, batch.pairs)
                return
            if not view.is_deep(receipt.block_number):
                view.shallow_nonce = _nonce(batch)
                return
            # Deep enough but not canonical: a receipt left over from before a reorg.
        yield from self._conclude_without_receipt(batch, view)

    def _conclude_without_receipt(self, batch: Batch, view: View) -> Iterator[Step]:
        nonce, first = _nonce(batch), batch.transactions[0]
        found = self._spenders.of(nonce, first.terms["block"], view.head)
        if found and found[1].hash not in {each.hash for each in batch.transactions}:
            block, spender = found
            message = f"nonce {nonce} was used by {spender.hash}, which this signer did not sign"
            if batch.items:  # a filler may well have been aimed at an old nonce of our own
                yield Trouble(Kind.FOREIGN_KEY_USE, message)
            if not view.is_final(block.number, block.hash):
                return
            billed = self._contract.call.decode(spender.data) or []
            if spender.to != self._contract.address or set(billed).isdisjoint(batch.pairs):
                yield Settle(batch, State.DROPPED, error=message)
                return
            # Someone sped our call up, or billed the same payers: "dropped" would charge twice.
            receipt = self._node.receipt(spender.hash)
            if receipt and receipt.block_hash == block.hash:
                yield from self._settle(batch, first, receipt, billed)
                return
        self._node.endpoints.rotate()
        if self._waited(batch.latest.signed_at):
            message = f"nonce {nonce} of batch {batch.request_id} is used, but no node shows how"
            yield Trouble(Kind.UNPROVEN, message)

    def _settle(
        self, batch: Batch, sent: Transaction, receipt: Receipt, billed: Sequence[Pair]
    ) -> Iterator[Step]:
        price = sent.terms["max_fee"] if receipt.gas_price is None else receipt.gas_price
        fee = receipt.gas_used * price + receipt.l1_fee
        if sent.noop:
            if batch.items:
                error = "abandoned by the operator, and a no-op took its nonce"
                yield Settle(batch, State.DROPPED, fee=fee, error=error)
            else:
                yield Settle(batch, State.CONFIRMED, receipt.hash, fee)
            return
        verdicts = self._contract.judge(billed, receipt.logs)
        all_well = receipt.succeeded and all(each.charged for each in verdicts.values())
        starved = not all_well and receipt.gas_used > sent.terms["gas"] * 7 // 8
        self._gas.needs(receipt.gas_used * (2 if starved else 1), len(billed))
        if starved:
            yield Trouble(
                Kind.GAS_STARVED,
                f"batch {batch.request_id} ran short of gas; raise gas_per_item,"
                f" which is {self._gas.per_item} until the next restart",
            )
        if receipt.succeeded:
            verdicts |= dict.fromkeys(set(batch.pairs) - set(billed), LEFT_OUT)
            yield Settle(batch, State.CONFIRMED, receipt.hash, fee, verdicts)
        else:
            error = "the transaction " + ("ran out of gas" if starved else "reverted")
            yield Settle(batch, State.REVERTED, receipt.hash, fee, error=error)

    def _waited(self, since: float) -> bool:
        return time.time() - since >= self._config.bump_after_seconds


def _nonce(batch: Batch) -> int:
    assert batch.latest.nonce is not None
    return batch.latest.nonce
