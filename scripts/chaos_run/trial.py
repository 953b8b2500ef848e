"""One seed: start the system behind proxies, play its periods, and gather the evidence."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Self

from sandbox.shop import Shop
from sandbox.stack import Stack
from scripts.chaos_run import calls, miners, providers
from scripts.chaos_run.audit import Check, audit, declines, held, unbilled
from scripts.chaos_run.backend import read_books
from scripts.chaos_run.charges import ChargeLog
from scripts.chaos_run.crashes import Crashes
from scripts.chaos_run.customers import PERIOD_SECONDS, Customers
from scripts.chaos_run.decisions import Operator
from scripts.chaos_run.evidence import NEVER, Attempt, Books, Evidence
from scripts.chaos_run.faults import Deck, Fault
from scripts.chaos_run.gateway import Answers, Callbacks
from scripts.chaos_run.journals import Journals
from scripts.chaos_run.lies import Detection, Lies
from scripts.chaos_run.proxy import Proxy
from scripts.postgres import Postgres

FAMILIES = ("evm", "tvm")
SETTLE_SECONDS = 180
# Releasing held charges takes up to this many readings of the books, which grow with the run.
LOOKS_TO_DECIDE = 8
# Business seconds in a real one, so that back-offs and callback retries come round.
CLOCK_RATE = 120
# Longer than a late request can be on its way, so that it lands before the last audit.
LINGER_SECONDS = calls.SIGNER_TIMEOUT + calls.LATEST_SECONDS
# Waiting cannot mend these.
FINAL = (Check.DOUBLE_CHARGE, Check.AFTER_STOP, Check.WRONGLY_BLAMED)


@dataclass(frozen=True)
class Setup:
    subscriptions: int = 200
    periods: int = 6
    postgres: bool = False
    signer_from: Path | None = None
    only: tuple[Fault, ...] = ()  # the faults to deal, if not all
    softhsm: bool = False

    @property
    def full_size(self) -> bool:
        return self.subscriptions >= Setup.subscriptions and self.periods >= Setup.periods

    @property
    def batch_size(self) -> int:
        """Small, so that a period has many batches to disturb."""
        return 10 if self.subscriptions <= 500 else 20

    @property
    def reconcile_seconds(self) -> int:
        """Each run reads the whole list, which must leave the merchant time to bill."""
        return max(1, self.subscriptions // 200)


class Trial:
    def __init__(self, seed: int, setup: Setup, folder: Path) -> None:
        self.released: list[Attempt] = []  # charges that were held until the operator decided
        self._seed, self._setup, self._folder = seed, setup, folder
        self._deck = Deck(seed, setup.only)
        self._proxies: dict[str, list[Proxy]] = {}
        self._providers: list[providers.Providers] = []
        self._no_blocks_until = 0.0
        self._loops: list[Future[None]] = []
        self._over = threading.Event()
        self._period_starts: dict[int, float] = {}

    def __enter__(self) -> Self:
        with ExitStack() as exits:
            postgres = exits.enter_context(Postgres()) if self._setup.postgres else None
            self.stack = exits.enter_context(self._stack(exits, postgres))
            self._crashes = exits.enter_context(closing(Crashes(self.stack, postgres)))
            self._customers = Customers(self.stack, self._deck, self._seed)
            self._operator, self._answers = Operator(self.stack), Answers(self.stack, self._deck)
            delays = [self._delay_blocks, self._answers.delay]
            self._journals = Journals(self.stack, self._deck, self._crashes, delays)
            self._logs = [ChargeLog(each.billing) for each in self.stack.networks.values()]
            self._pool = exits.enter_context(ThreadPoolExecutor(4, "chaos"))
            exits.callback(self._over.set)
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._exits.close()

    def play(self) -> Evidence:
        """Play every period, or up to the first that ends with a finding."""
        customers = self._customers
        self._begin(1)
        self._disturb_calls()
        customers.subscribe(self._setup.subscriptions)
        self._disturb_chains()
        customers.approve()
        # A delay also holds the clock back, or a waiting TRON transaction would simply expire.
        self._repeat(1, partial(self._unless_delayed, partial(self.stack.advance, CLOCK_RATE)))
        evidence = self.settle()
        for period in range(2, self._setup.periods + 1):
            if audit(evidence):
                return evidence
            for each in self._providers:
                each.note_block()
            customers.prepare(period)
            self._begin(period)
            self.stack.advance(PERIOD_SECONDS)
            evidence = self.settle()
            if period % 2 == 0 and not audit(evidence):
                for each in self._providers:
                    each.note_block(stop_there=True)
                customers.refill()
                evidence = self.settle()
        if audit(evidence):
            return evidence
        time.sleep(LINGER_SECONDS)
        for log in self._logs:
            log.forget()
        return self.settle()

    def settle(self) -> Evidence:
        """Wait until no finding is left that time could mend, and no charge is held.

        The faults go on meanwhile.
        """
        last_progress = last_look = time.monotonic()
        fewest_unbilled, look_seconds = math.inf, 0.0
        while time.monotonic() < last_progress + SETTLE_SECONDS + LOOKS_TO_DECIDE * look_seconds:
            self._check()
            left = len(list(unbilled(self._evidence(Books()))))
            if left < fewest_unbilled:
                fewest_unbilled, last_progress = left, time.monotonic()
            # Reading the books is slow, and would take the merchant's time while it bills.
            billed = self._customers.done and not left
            rest = look_seconds if billed else max(look_seconds, LINGER_SECONDS)
            if time.monotonic() > max(last_look, last_progress) + rest:
                began, evidence = time.monotonic(), self._look()
                findings, last_look = audit(evidence), time.monotonic()
                look_seconds = last_look - began
                if any(each.check in FINAL for each in findings):
                    return evidence
                if not findings and held(evidence):
                    if self._decide():
                        last_progress = time.monotonic()
                elif not findings and self._customers.done:
                    return evidence
            time.sleep(0.4)
        return self._evidence(self._books())  # a charge that is held even now counts as open

    def tell_lies(self, evidence: Evidence) -> Detection:
        """After the last period, since they would be findings of the run's own audit too."""
        idle = {stop.subscription for stop in evidence.stops if stop.end is NEVER}
        idle |= {each.subscription for each in evidence.dry_spells}
        self._deck.clear()
        lies = Lies(self.stack, self._customers.ids, self._seed)
        return lies.play([each for each in evidence.subscriptions if each not in idle], self._check)

    def _decide(self) -> bool:
        """Release held charges, once no transaction that carries them can land any more."""
        if not self._operator.nothing_can_land():
            self._operator.close_gap()
            return False
        before = held(self._look())
        time.sleep(LINGER_SECONDS)
        if not self._operator.nothing_can_land() or audit(evidence := self._look()):
            return False
        waiting = [each for each in held(evidence) if each in before]
        self._operator.release(waiting)
        self.released += waiting
        return bool(waiting)

    def _look(self) -> Evidence:
        return self._evidence(self._books(self._operator.asked_about()))

    def faults(self, evidence: Evidence) -> Counter[Fault]:
        """A dry wallet counts once a charge was declined, and a refill once one went through."""
        declined = declines(evidence)
        dry = [each for each in evidence.dry_spells if (each.subscription, each.period) in declined]
        last_paid = {each.subscription: each.period for each in evidence.charges}
        refilled = [each for each in dry if last_paid.get(each.subscription, 0) >= each.period]
        wallets = Counter(Fault.WALLET_EMPTIED if s.in_flight else Fault.WALLET_DRY for s in dry)
        wallets[Fault.WALLET_REFILLED] = len(refilled)
        return self._deck.landed() + wallets

    def _stack(self, exits: ExitStack, postgres: Postgres | None) -> Stack:
        counts = {"merchant": 1, "gateway": 1, "signer": 1} | dict.fromkeys(
            FAMILIES, providers.URLS
        )
        for name, count in counts.items():
            self._proxies[name] = [exits.enter_context(closing(Proxy())) for _ in range(count)]

        def route(name: str, url: str) -> str:
            for proxy in self._proxies[name]:
                proxy.upstream = url
            return self._proxies[name][0].url

        def node(family: str) -> dict[str, object]:
            urls = [each.url for each in self._proxies[family]]
            return {"rpc_urls": urls, "rpc_timeout_seconds": calls.NODE_TIMEOUT}

        return Stack(
            mode="unguarded",
            evm_node="anvil",
            confirmations=miners.CONFIRMATIONS,
            tron_on_anvil=True,
            merchant_count=3 if postgres else 1,
            database_url=postgres.new_database() if postgres else None,
            merchant_env={
                "MERCHANT_SIGNER_TIMEOUT": str(calls.SIGNER_TIMEOUT),
                "MERCHANT_EVM_BATCH_SIZE": str(self._setup.batch_size),
                "MERCHANT_TVM_BATCH_SIZE": str(self._setup.batch_size),
                "MERCHANT_RECONCILE_SECONDS": str(self._setup.reconcile_seconds),
                # A charge that followed a refill at once could fall on either side of a period's
                # start. Wallets are still read before every charge.
                "MERCHANT_FUNDS_SECONDS": "86400",
            },
            signer_chains={
                "evm": node("evm") | {"bump_after_seconds": miners.BUMP_AFTER_SECONDS},
                "tvm": node("tvm") | {"expiry_seconds": miners.TRON_EXPIRY_SECONDS},
            },
            signer_poll_seconds=miners.BLOCK_SECONDS,
            route=route,
            softhsm=self._setup.softhsm,
            sources={"signer": other} if (other := self._setup.signer_from) else {},
            folder=self._folder,
        )

    def _disturb_calls(self) -> None:
        money = calls.Calls(self._deck, self._crashes, self._journals, self._customers)
        answers, callbacks = self._answers, Callbacks(self.stack, self._deck)
        self.stack.gateway.callbacks.hook = callbacks.delays
        self._proxies["merchant"][0].rule = callbacks.to_merchant
        self._proxies["gateway"][0].rule = answers.to_gateway
        self._proxies["signer"][0].rule = money.to_signer
        for family, healthy in zip(FAMILIES, (money.to_evm, money.to_tron), strict=True):
            self._providers.append(providers.Providers(self.stack, family, self._deck, healthy))
            for number, proxy in enumerate(self._proxies[family]):
                proxy.rule = self._providers[-1].rule(number)
        self._repeat(2 * miners.BLOCK_SECONDS, answers.step)

    def _disturb_chains(self) -> None:
        self.stack.watcher.poll_seconds = miners.BLOCK_SECONDS
        for miner in (miners.EvmMiner, miners.TronMiner):
            step = miner(self.stack, self._deck).step
            self._repeat(miners.BLOCK_SECONDS, partial(self._unless_delayed, step))

    def _delay_blocks(self, seconds: float) -> None:
        self._no_blocks_until = time.monotonic() + seconds

    def _unless_delayed(self, step: Callable[[], None]) -> None:
        if time.monotonic() > self._no_blocks_until:
            step()

    def _repeat(self, seconds: float, step: Callable[[], None]) -> None:
        def loop() -> None:
            while not self._over.wait(seconds):
                step()

        self._loops.append(self._pool.submit(loop))

    def _begin(self, period: int) -> None:
        self._period_starts[period] = time.time()
        for log in self._logs:
            log.begin_period()
        self._journals.back_up()
        halfway = self._setup.postgres and period == (self._setup.periods + 1) // 2
        self._deck.deal(*[Fault.DATABASE_CRASHED] if halfway else [])

    def _check(self) -> None:
        self._crashes.check()
        for proxy in chain.from_iterable(self._proxies.values()):
            proxy.check()
        for loop in self._loops:
            if loop.done():
                loop.result()

    def _books(self, alerted: Collection[str] = ()) -> Books:
        numbers = {id: n for n, id in self._customers.ids.items()}
        return read_books(Shop(self.stack), numbers, alerted)

    def _evidence(self, books: Books) -> Evidence:
        """The chains are read after the books, so they hold whatever was rightly booked."""
        charges = [charge for log in self._logs for charge in log.read()]
        customers = self._customers
        return Evidence(
            list(customers.ids),
            dict(self._period_starts),
            list(customers.stops),
            list(customers.dry_spells),
            charges,
            books,
            list(self._journals.losses),
        )
