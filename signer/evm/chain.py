"""An EVM chain, as the core sees it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from contracts_abi import bytecode
from contracts_abi.call import Pair, selector
from signer.alerts import Kind, Trouble
from signer.batches import Batch, Transaction
from signer.chain import Draft, FewerFit, PastCall, Reading, Reverted, Step, TooHeavy
from signer.config import EvmConfig
from signer.contract import Contract
from signer.evm import fees
from signer.evm.bidding import Bidder
from signer.evm.errors import Refusal, RpcError
from signer.evm.follower import Follower
from signer.evm.node import Node
from signer.evm.nonces import Nonces
from signer.evm.outcomes import Outcomes
from signer.evm.proofs import Finality, Spenders
from signer.evm.quotes import Quote, Quotes
from signer.evm.reorgs import Reorgs
from signer.evm.rollups import Rollup
from signer.evm.simulation import Simulator
from signer.evm.wallet import Terms, Wallet
from signer.journal.history import EarlierRun, Funds, History


class EvmChain:
    def __init__(
        self,
        config: EvmConfig,
        contract: Contract,
        wallet: Wallet,
        node: Node,
        history: History,
        poll_seconds: float,
    ) -> None:
        self._config = config
        self._contract = contract
        self._wallet = wallet
        self._node = node
        self._history = history
        self.address = wallet.address
        self.endpoints = node.endpoints
        self._gas = gas = fees.GasPlan(config)
        self._rollup = rollup = Rollup(node, config)
        self._simulator = Simulator(node, contract, self.address, gas, rollup)
        self._quotes = Quotes(node, config, self.address, self.mined)
        self._nonces = Nonces(node, config, self.address, history)
        self._bidder = Bidder(config, wallet, self._quotes, self._simulator, rollup, poll_seconds)
        self._reorgs = Reorgs(node, history, poll_seconds, config.network.steady)
        self._follower = Follower(
            config,
            node,
            history,
            self._nonces,
            self._bidder,
            Finality(node, config.confirmations),
            Spenders(node, wallet.raw_address),
            Outcomes(node, contract, history, gas, rollup),
            self._reorgs,
        )

    def batch_limit(self) -> int:
        return self._gas.most_items()

    def mined(self) -> frozenset[str]:
        return self._follower.mined

    def final_height(self) -> int:
        return self._follower.final_height

    def rival_nonces(self) -> set[int]:
        return self._nonces.rivals()

    def read_account(self) -> Reading:
        self._gas.fit_block(self._node.head().gas_limit)
        balance, counts = self._node.balance(self.address), self._nonces.counts()
        found = (self._nonces.blocker(counts), self._nonces.foreign_use(counts))
        return Reading(balance, counts.mined, [*filter(None, found)], can_pay=balance > 0)

    def probe(self) -> list[str]:
        head = self._quotes.current(0).head
        with suppress(Reverted, TooHeavy):
            self.read(self._contract.address, self._contract.call.encode([]))
        self._simulator.noop_gas()
        self._node.receipt("0x" + "00" * 31 + "01")
        if not self._config.confirmations:
            self._node.finalized()
        self._node.header(head.number)
        self._node.block(head.number)
        lacks = []
        if self._nonces.counts().pending is None and self._config.use_pending_count:
            lacks.append(
                "gives no usable count of pending transactions, so another sender of this key"
                " is noticed only once it is mined"
            )
        return lacks

    def code(self, address: bytes) -> bytes:
        return self._node.code(address)

    def implementation(self, proxy: bytes) -> bytes | None:
        for slot in bytecode.IMPLEMENTATION_SLOTS:
            if word := self._node.storage(proxy, slot):
                return word.to_bytes(32)[12:]
        if beacon := self._node.storage(proxy, bytecode.BEACON_SLOT):
            with suppress(Reverted, TooHeavy):
                return self.read(beacon.to_bytes(32)[12:], selector("implementation()"))[12:32]
        return None

    def past_call(self, tx_hash: str) -> PastCall | None:
        found = self._node.transaction("0x" + tx_hash)
        return PastCall(found.sender, found.to, found.data) if found else None

    def read(self, contract: bytes, data: bytes) -> bytes:
        return self._simulator.read(contract, data)

    def prepare(self, pairs: Sequence[Pair]) -> Draft:
        quote = self._quotes.current()
        if (rate := quote.market.going_rate) > self._quotes.price_cap:
            cost = f"gas costs {fees.in_gwei(rate)} on {self._config.network.name}"
            raise Trouble(Kind.FEE_CAP, f"{cost}, which is above max_fee_gwei")
        self._gas.fit_block(quote.head.gas_limit)
        gas = self._simulator.gas_for(pairs)
        l1_fee = self._rollup.l1_fee(self._contract.call.encode(pairs))
        terms = Terms(gas, self._price(quote, gas, len(pairs)), quote.head.number, l1_fee)
        counts = self._nonces.counts()
        self._reorgs.require_none(counts.mined)

        def afford() -> int:
            if blocker := self._nonces.blocker(counts):
                raise blocker
            short = self._shortfall(terms.max_cost, quote.funds)
            # The quote may be from before a top-up.
            if short and (short := self._shortfall(terms.max_cost, self._quotes.read_funds())):
                raise short
            return terms.max_cost

        def sign(chosen: Sequence[Pair]) -> Transaction:
            return self._wallet.bill(chosen, self._nonces.next(counts), terms)

        return Draft(afford, sign, warning=self._nonces.foreign_use(counts))

    def _price(self, quote: Quote, gas: int, items: int) -> fees.Price:
        market, fee_cap = quote.market, self._quotes.fee_cap()
        if market.going_rate * gas <= fee_cap:
            return fees.capped(market.offer, self._quotes.cap_for(gas))
        if items > 1:
            raise FewerFit(min(items - 1, self._gas.most_items(fee_cap // market.offer.max_fee)))
        coins = self._config.coins
        message = (
            f"one charge may cost {coins(market.going_rate * gas)}, which is above the cap of"
            f" {coins(fee_cap)} on one transaction (max_transaction_fee, or the node's)"
        )
        raise Trouble(Kind.FEE_CAP, message)

    def _shortfall(self, cost: int, funds: Funds) -> Trouble | None:
        needed = cost + sum(each.max_cost for each in self._history.unpaid(funds))
        if needed <= funds.balance:
            return None
        has, needs = self._config.coins(funds.balance), self._config.coins(needed)
        where = f"{self.address} on {self._config.network.name}"
        return Trouble(
            Kind.NO_FUNDS, f"fund {where}: it has {has} for fees and needs up to {needs}"
        )

    def broadcast(self, transaction: Transaction, wanted: Callable[[], bool], turn: int) -> bool:
        try:
            if sent := self._node.send(transaction.raw, wanted, turn):
                self._bidder.heard(transaction, None)
            return sent
        except RpcError as error:
            self._bidder.heard(transaction, error)
            refusal = error.refusal()
            if refusal is Refusal.BUMP_TOO_SMALL and transaction.nonce is not None:
                self._nonces.note_outbid(transaction.nonce)
            if refusal is Refusal.NO_FUNDS:
                message = f"fund {self.address}: it cannot pay for gas"
                raise Trouble(Kind.NO_FUNDS, message) from None
            # Whether a used nonce was used by us is for the follower to find out.
            if refusal not in (Refusal.DUPLICATE, Refusal.NONCE_USED):
                message = f"the node refused the transaction: {self.endpoints.clean(str(error))}"
                raise Trouble(Kind.BROADCAST_REFUSED, message) from None
            return refusal is Refusal.DUPLICATE

    def follow(self, batches: Sequence[Batch]) -> Iterator[Step]:
        return self._follower.follow(batches)

    def review(self) -> Iterator[Step]:
        if self._history.next_nonce(0):
            yield from self._reorgs.undone(self._nonces.mined())

    def unexplained_since(self, run: EarlierRun) -> str | None:
        return self._nonces.unexplained_since(run.position or 0)

    def outbid(self, nonce: int | None) -> list[Transaction]:
        return [self._bidder.noop(each) for each in self._nonces.to_outbid(nonce)]
