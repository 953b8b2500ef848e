"""Keeping one unmined batch in the pool, at a price that gets it mined and at no more."""

import time
from collections.abc import Iterator
from typing import NamedTuple

from signer.alerts import Kind, Trouble
from signer.batches import Batch, Transaction
from signer.chain import Replace, Resend, Step, TooLarge
from signer.config import EvmConfig
from signer.evm import fees
from signer.evm.errors import Refusal, RpcError
from signer.evm.quotes import Quote, Quotes
from signer.evm.rollups import Rollup
from signer.evm.simulation import Simulator
from signer.evm.wallet import Terms, Wallet, terms_of
from signer.keys import KeyTrouble

ABOVE_MARKET = 2  # a bump offers at most this many times what a new transaction would
# A no-op has to outbid a batch that is already at the cap, and uses a fraction of its gas.
NOOP_CAP_FACTOR = 2
# A pool that turns a transaction away, or loses it, may want more though no block has come.
BUMPS_WITHOUT_A_BLOCK = 2
BLIND_RESEND_POLLS = 5
_WORTH_A_BUMP = (None, Refusal.DUPLICATE, Refusal.FEE_TOO_LOW, Refusal.BUMP_TOO_SMALL)


class _Answer(NamedTuple):
    """The last thing that a node said of a transaction. A failed call says nothing."""

    error: RpcError | None
    at: float

    @property
    def refusal(self) -> Refusal | None:
        return self.error.refusal() if self.error else None

    @property
    def taken(self) -> bool:
        return self.refusal in (None, Refusal.DUPLICATE)


class Bidder:
    def __init__(
        self,
        config: EvmConfig,
        wallet: Wallet,
        quotes: Quotes,
        simulator: Simulator,
        rollup: Rollup,
        poll_seconds: float,
    ) -> None:
        self._config = config
        self._wallet = wallet
        self._quotes = quotes
        self._simulator = simulator
        self._rollup = rollup
        self._poll_seconds = poll_seconds
        self._answers: dict[str, _Answer] = {}

    def heard(self, transaction: Transaction, error: RpcError | None) -> None:
        answer = self._answers[transaction.hash] = _Answer(error, time.monotonic())
        if error and answer.refusal is Refusal.OVER_FEE_CAP:
            terms = terms_of(transaction)
            offered = terms.gas * terms.price.max_fee
            stated = error.stated_cap() or offered
            self._quotes.learn_cap(stated if stated < offered else offered * 3 // 4)
        elif error and (least := error.stated_minimum()):
            self._quotes.learn_least_tip(least)

    def keep_only(self, hashes: set[str], before: float) -> None:
        """Forget the answers about other transactions, unless they came after `before`."""
        for tx_hash, answer in list(self._answers.items()):
            if tx_hash not in hashes and answer.at < before:
                del self._answers[tx_hash]

    def noop(self, nonce: int) -> Transaction:
        quote = self._quote()
        price = fees.capped(quote.market.offer, self._quotes.price_cap)
        return self._wallet.noop(nonce, self._noop_terms(price, quote))

    def push(self, batch: Batch, *, first: bool, pooled: bool | None) -> Iterator[Step]:
        """`first` says that no lower nonce is waiting. `pooled` is None where no node tells."""
        answer = self._answers.get(batch.latest.hash)
        can_shrink = len(batch.pairs) > 1 and not batch.withdrawn and not batch.repeats
        if answer and answer.refusal is Refusal.GAS_TOO_HIGH and can_shrink:
            yield TooLarge(batch)
            return
        try:
            if terms := self._better_terms(batch, answer, first, pooled):
                yield Replace(batch, self._sign(batch, terms))
                return
        except _HeldBack as held:
            yield held.trouble
        except KeyTrouble as trouble:  # what is signed already is still sent and followed
            yield trouble
        if answer and answer.taken and pooled is None:
            pooled = time.monotonic() - answer.at < BLIND_RESEND_POLLS * self._poll_seconds
        if not (answer and answer.taken and pooled):
            yield Resend(batch)

    def _better_terms(
        self, batch: Batch, answer: _Answer | None, first: bool, pooled: bool | None
    ) -> Terms | None:
        if batch.withdrawn and not batch.latest.noop:
            return self._give_up(batch)
        if answer is None:
            return None  # no node has seen its price, so the price is not what holds it up
        if answer.refusal is Refusal.OVER_FEE_CAP:
            return self._cheaper(batch)
        if answer.refusal is Refusal.GAS_TOO_LOW:
            return self._with_more_gas(batch)
        if answer.refusal is Refusal.BUMP_TOO_SMALL and batch.withdrawn:
            return self._at(batch, fees.doubled(terms_of(batch.latest).price, self._cap(batch)))
        waited = time.time() - batch.latest.signed_at >= self._config.bump_after_seconds
        told_a_price = answer.error and answer.error.stated_minimum()
        if answer.refusal in _WORTH_A_BUMP and (waited or told_a_price):
            return self._bump(batch, first and waited, pooled is not False and answer.taken)
        return None

    def _give_up(self, batch: Batch) -> Terms:
        quote = self._quote()
        rival = fees.highest([terms_of(each).price for each in batch.transactions])
        price = fees.bumped(rival, quote.market.offer, self._cap(batch))
        return self._noop_terms(price or rival, quote)

    def _cheaper(self, batch: Batch) -> Terms:
        """No node took the dearer one, so there is nothing to outbid."""
        old, market = terms_of(batch.latest), self._quote().market
        price = fees.capped(old.price, self._quotes.fee_cap() // old.gas)
        fits = price != old.price and price.max_fee >= market.going_rate // 2
        return self._at(batch, price if fits else None)

    def _with_more_gas(self, batch: Batch) -> Terms | None:
        old = terms_of(batch.latest)
        gas = self._simulator.more_gas([] if batch.latest.noop else batch.pairs, old.gas)
        price = fees.capped(old.price, self._quotes.fee_cap() // gas)
        return old._replace(gas=gas, price=price) if gas > old.gas else None

    def _bump(self, batch: Batch, first: bool, in_pool: bool) -> Terms | None:
        quote, old = self._quote(), terms_of(batch.latest).price
        offer, cap = quote.market.offer, self._cap(batch)
        if fees.is_behind(old, quote.market):
            return self._at(batch, fees.bumped(old, offer, cap))
        since_block = sum(terms_of(each).block >= quote.head.number for each in batch.transactions)
        if not first or since_block > (0 if in_pool else BUMPS_WITHOUT_A_BLOCK):
            return None  # it waits for an earlier nonce or for a block, and money would not help
        price = fees.bumped(old, offer, min(cap, ABOVE_MARKET * offer.max_fee))
        return self._at(batch, price) if price else None

    def _at(self, batch: Batch, price: fees.Price | None) -> Terms:
        """The batch's terms at another price. None stands for one that a cap forbids."""
        old = terms_of(batch.latest)
        if price:
            return old._replace(price=price, block=self._quote().head.number)
        limit = "max_fee_gwei"
        if self._quotes.cap_for(old.gas) < self._quotes.price_cap:
            cap = self._config.coins(self._quotes.fee_cap())
            limit = f"the cap of {cap} on one transaction (max_transaction_fee, or the node's)"
        raise _HeldBack(Trouble(Kind.FEE_CAP, f"batch {batch.request_id} is waiting at {limit}"))

    def _cap(self, batch: Batch) -> int:
        if not batch.withdrawn:
            return self._quotes.cap_for(terms_of(batch.latest).gas)
        # The operator may have lowered the cap since the charge was signed.
        charges = [terms_of(each).price.max_fee for each in batch.transactions if not each.noop]
        return max([self._quotes.price_cap, *charges]) * NOOP_CAP_FACTOR

    def _sign(self, batch: Batch, terms: Terms) -> Transaction:
        if terms.max_cost > (has := self._quote().funds.balance):
            coins = self._config.coins
            message = (
                f"fund {self._wallet.address}: it has {coins(has)} for fees, and needs up to"
                f" {coins(terms.max_cost)} to move batch {batch.request_id}"
            )
            raise _HeldBack(Trouble(Kind.NO_FUNDS, message))
        assert batch.nonce is not None
        if batch.withdrawn or batch.latest.noop:
            return self._wallet.noop(batch.nonce, terms)
        return self._wallet.bill(batch.pairs, batch.nonce, terms)

    def _noop_terms(self, price: fees.Price, quote: Quote) -> Terms:
        return Terms(self._simulator.noop_gas(), price, quote.head.number, self._rollup.l1_fee(b""))

    def _quote(self) -> Quote:
        return self._quotes.current(self._poll_seconds)


class _HeldBack(Exception):
    """A limit of ours forbids a better offer. Unlike a node's failure, it ends no round."""

    def __init__(self, trouble: Trouble) -> None:
        self.trouble = trouble
