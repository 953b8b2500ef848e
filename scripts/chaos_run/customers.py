"""The customers: they subscribe, cancel, pause, resume and run out of money, as the seed says."""

import random
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

from sandbox.chains import Chain, Wallet
from sandbox.gateway.payers import approve_many
from sandbox.shop import Json, Shop
from sandbox.stack import Stack
from sandbox.units import DAY
from scripts.chaos_run.backend import persist
from scripts.chaos_run.evidence import NEVER, DrySpell, Moment, Stop
from scripts.chaos_run.faults import Deck, Fault

PERIOD_WEEKS = 13
PERIOD_SECONDS = PERIOD_WEEKS * 7 * DAY
FUNDS = 10**12  # far more than a run can charge, so that no double charge fails for want of it
SHARE = 0.02  # of the subscriptions, each period, for each way of stopping or running dry


@dataclass(frozen=True)
class _Act:
    subscription: int
    do: Callable[[], None]
    in_flight: bool  # wait for its own batch, or act while the first of the run is being sent


class Customers:
    """`stops` and `dry_spells` record what they did, for the audit."""

    def __init__(self, stack: Stack, deck: Deck, seed: int) -> None:
        self.ids: dict[int, str] = {}  # the merchant's, by the gateway's number
        self.stops: list[Stop] = []
        self.dry_spells: list[DrySpell] = []
        self._stack, self._shop, self._deck = stack, Shop(stack), deck
        self._random = random.Random(f"customers {seed}")
        self._period = 1
        self._paused: list[int] = []
        self._waiting: list[_Act] = []
        self._acting = 0
        self._to_empty: dict[str, list[int]] = {family: [] for family in stack.networks}
        self._emptying = {family: threading.Lock() for family in stack.networks}
        self._lock = threading.Lock()

    @property
    def done(self) -> bool:
        with self._lock:
            return not self._waiting and not self._acting

    def subscribe(self, count: int) -> None:
        # Where the contract's interval is a second, the gateway never stops offering a charge.
        plans = [
            self._shop.create_plan(
                family,
                amount,
                contract_interval=interval,
                interval_unit="week",
                interval_count=PERIOD_WEEKS,
            )
            for amount, interval in (("9.99", PERIOD_SECONDS), ("29.99", 1))
            for family in self._stack.networks
        ]

        def create(number: int) -> Json:
            plan, payer = plans[number % len(plans)], {"agent_id": f"customer-{number}"}
            post = partial(self._shop.post, "/subscriptions", plan_id=plan["id"], payer_info=payer)
            return persist(post)

        with ThreadPoolExecutor(2) as pool:
            for each in pool.map(create, range(count)):
                self.ids[int(each["authorization"]["gateway_subscription_id"])] = each["id"]

    def approve(self) -> None:
        gateway = self._stack.gateway
        approve_many(gateway, [gateway.subscriptions[each] for each in self.ids], FUNDS)

    def prepare(self, period: int) -> None:
        """Between periods: refill last period's wallets, drain others, and plan the stops."""
        unpaid = self._dry()
        self._period = period
        stopped = {stop.subscription for stop in self.stops if stop.end is NEVER}
        free = [each for each in self.ids if each not in stopped and each not in unpaid]
        self._random.shuffle(free)
        count = max(1, round(len(self.ids) * SHARE))
        cancels, pauses, dry, emptied = (free[n * count : (n + 1) * count] for n in range(4))
        self._fund(unpaid, FUNDS)
        self._fund(dry, 0)
        self.dry_spells += [DrySpell(each, period) for each in dry]
        self.dry_spells += [DrySpell(each, period, in_flight=True) for each in emptied]
        for each in emptied:
            self._to_empty[self._chain(each).family].append(each)
        resumes = [each for each in self._paused if self._random.random() < 0.75]
        self._paused = [each for each in self._paused if each not in resumes] + pauses
        stops = [(each, Fault.CANCEL) for each in cancels] + [(e, Fault.PAUSE) for e in pauses]
        with self._lock:
            self._waiting = [
                _Act(each, partial(self._stop, each, kind), in_flight=n % 2 == 0)
                for n, (each, kind) in enumerate(stops)
            ] + [_Act(each, partial(self._resume, each), in_flight=False) for each in resumes]

    def refill(self) -> None:
        """Refill this period's dry wallets, and move on to the day of their first retry."""
        self._fund(self._dry(), FUNDS)
        now = time.time()
        self._stack.advance(DAY)
        self.dry_spells = [
            replace(each, refilled_at=now) if each.period == self._period else each
            for each in self.dry_spells
        ]

    def on_batch(self, subscriptions: list[int]) -> None:
        """Act while that batch is claimed and on its way to the signer."""
        with self._lock:
            acts = [a for a in self._waiting if not a.in_flight or a.subscription in subscriptions]
            self._waiting = [each for each in self._waiting if each not in acts]
            self._acting += 1
        for act in acts:
            act.do()
            if act.in_flight:
                self._deck.count(Fault.STOP_IN_FLIGHT)
        with self._lock:
            self._acting -= 1

    def on_broadcast(self, family: str, transaction: bytes) -> None:
        """Empty wallets whose charge has passed its simulation. No copy of it gets ahead."""
        rows = self._stack.gateway.subscriptions
        with self._emptying[family]:
            waiting = self._to_empty[family]
            caught = [n for n in waiting if rows[n].user_hash.hex().encode() in transaction]
            self._fund(caught, 0)
            waiting[:] = [each for each in waiting if each not in caught]

    def _stop(self, subscription: int, kind: Fault) -> None:
        if kind is Fault.CANCEL:
            persist(lambda: self._shop.post(f"/subscriptions/{self.ids[subscription]}/cancel"))
        else:
            persist(lambda: self._ask(subscription, "pause", unless=lambda s: s == "paused"))
        stop = Stop(subscription, self._now(subscription))
        with self._lock:
            self.stops.append(stop)
        self._deck.count(kind)

    def _resume(self, subscription: int) -> None:
        now = self._now(subscription)
        with self._lock:
            self.stops = [
                replace(s, end=now) if s.subscription == subscription and s.end is NEVER else s
                for s in self.stops
            ]
        persist(lambda: self._ask(subscription, "resume", unless=lambda s: s != "paused"))
        self._deck.count(Fault.RESUME)

    def _ask(self, subscription: int, action: str, unless: Callable[[str], bool]) -> None:
        """An earlier try may have been stored by a merchant that was killed before it answered."""
        path = f"/subscriptions/{self.ids[subscription]}"
        if not unless(self._shop.get(path)["status"]):
            self._shop.post(f"{path}/{action}")

    def _now(self, subscription: int) -> Moment:
        return Moment(time.time(), self._period, self._chain(subscription).height())

    def _chain(self, subscription: int) -> Chain:
        return self._stack.gateway.subscriptions[subscription].plan.network.billing.chain

    def _dry(self) -> list[int]:
        spells = [each for each in self.dry_spells if each.period == self._period]
        return [each.subscription for each in spells if not each.refilled]

    def _fund(self, subscriptions: Iterable[int], amount: int) -> None:
        rows = [self._stack.gateway.subscriptions[each] for each in subscriptions]
        for network in self._stack.networks.values():
            wallets: list[Wallet] = [
                r.wallet for r in rows if r.wallet and r.plan.network is network
            ]
            if wallets:
                network.billing.prepare(wallets, amount)
