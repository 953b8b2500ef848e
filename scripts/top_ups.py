"""What watching wallets is worth: a seeded simulation of payers who top up late.

It runs the merchant's own billing rules, with no database, gateway or chain. Each payer's wallet is
empty when a monthly renewal falls due, and most are filled some time later.
"""

import math
import random
from dataclasses import dataclass

import click

from merchant.rules import access, attempts, funds, payments, timeline
from merchant.rules.account import Account
from merchant.rules.calendar import DAY, HOUR
from merchant.rules.facts import Charge, Chargeable
from merchant.rules.funds import Funds, Sighting
from merchant.rules.records import (
    Authorization,
    AuthorizationStatus,
    Plan,
    ReadingSource,
    Status,
    Subscription,
)

PRICE = 29_990_000
START = 1_800_000_000
MEDIAN_DELAY, SPREAD, NEVER = 2 * DAY, 1.0, 0.1
READ_EVERY = 600
# From a charge falling due to its outcome: the wait for the billing run, a block and the callback.
CHARGE_SECONDS = 60
FOLLOWED_FOR = 14 * DAY

_PLAN = Plan(
    id="plan",
    name="Monthly",
    gateway_plan_id=1,
    chain_id=1,
    chain_family="evm",
    amount=PRICE,
    currency="USDT",
    decimals=6,
    interval_unit="month",
    created_at=START,
)
_TRUSTED = ReadingSource(
    id="source", chain_id=1, currency="USDT", token="", spender="", network="", agreed=1
)


@dataclass
class Totals:
    renewed: int = 0
    failed_transactions: int = 0
    # In seconds, of those who renewed in the end.
    locked_out: int = 0
    locked_out_with_funds: int = 0


class _Renewal:
    def __init__(self, delay: float, phase: int, totals: Totals, *, watched: bool) -> None:
        self._totals, self._watched, self._phase = totals, watched, phase
        self._account = account = _subscribed()
        self._due_at = account.subscription.due_at or 0
        self._topped_up_at = self._due_at + delay

    def play(self) -> None:
        account, subscription = self._account, self._account.subscription
        locked_from, now = math.inf, self._due_at
        while now < self._due_at + FOLLOWED_FOR and subscription.status is not Status.EXPIRED:
            account.now = now
            timeline.advance(account)
            if not access.access_of(account).granted:
                locked_from = min(locked_from, now)
            if self._watched and now % READ_EVERY == self._phase:
                self._read()
                funds.react(account)
                timeline.advance(account)
            if (subscription.bill_at or math.inf) <= now and self._charge():
                self._totals.renewed += 1
                self._totals.locked_out += int(max(account.now - locked_from, 0))
                with_funds = account.now - max(locked_from, self._topped_up_at)
                self._totals.locked_out_with_funds += int(max(with_funds, 0))
                return
            timeline.advance(account)
            now = self._next_moment()

    def _next_moment(self) -> int:
        """Readings of a wallet that has not changed do nothing, so they are skipped."""
        subscription, now = self._account.subscription, self._account.now
        moments = [subscription.wake_at, subscription.bill_at, self._due_at + FOLLOWED_FOR]
        if self._watched and self._topped_up_at < math.inf:
            earliest = max(math.ceil(self._topped_up_at), now + 1)
            moments.append(earliest + (self._phase - earliest) % READ_EVERY)
        return max(min(each for each in moments if each is not None), now)

    def _funds(self) -> Funds:
        return Funds(PRICE if self._account.now >= self._topped_up_at else 0, PRICE)

    def _read(self) -> None:
        now, held = self._account.now, self._funds()
        funds.record(
            self._account, _TRUSTED, Sighting(held, now, now), PRICE, held.shortfall(PRICE)
        )

    def _charge(self) -> bool:
        account, shortfall = self._account, self._funds().shortfall(PRICE)
        if self._watched:
            self._read()
        row = Chargeable(
            subscription_id=1, user_hash="hash", user_hash_as_sent="", next_pay_time=self._due_at
        )
        attempt = attempts.claim(account, row, "batch")
        assert attempt, "its schedule calls it due"
        account.now += CHARGE_SECONDS
        if shortfall:
            self._totals.failed_transactions += not self._watched
            attempts.fail(account, attempt, "insufficient balance", shortfall, alone=True)
            return False
        charge = Charge("renewal", account.now + 30 * DAY, PRICE)
        payments.book(account, account.authorization, charge)
        return access.access_of(account).granted


def _subscribed() -> Account:
    link = Authorization(
        id="link",
        subscription_id="sub",
        plan_id=_PLAN.id,
        status=AuthorizationStatus.APPROVED,
        gateway_key="1",
        gateway_id=1,
        gateway_user_id="payer",
        user_hash="hash",
        approved_at=START,
        created_at=START,
    )
    subscription = Subscription(
        id="sub", customer_id="payer", plan_id=_PLAN.id, authorization_id=link.id, created_at=START
    )
    account = Account(
        now=START, subscription=subscription, plans={_PLAN.id: _PLAN}, authorizations=[link]
    )
    timeline.advance(account)
    payments.book(account, link, Charge("first", START + 30 * DAY, PRICE))
    return account


def simulate(delays: list[float], seed: int, *, watched: bool) -> Totals:
    """`delays` holds the seconds from each payer's renewal to the top-up."""
    totals, chance = Totals(), random.Random(f"readings {seed}")
    for delay in delays:
        _Renewal(delay, chance.randrange(READ_EVERY), totals, watched=watched).play()
    return totals


def draw_delays(payers: int, seed: int) -> list[float]:
    chance = random.Random(f"top-ups {seed}")
    late = [chance.lognormvariate(math.log(MEDIAN_DELAY), SPREAD) for _ in range(payers)]
    return [math.inf if chance.random() < NEVER else delay for delay in late]


@click.command(context_settings={"show_default": True})
@click.option("--payers", type=click.IntRange(1, 100_000), default=1000)
@click.option("--seed", type=int, default=1)
def main(payers: int, seed: int) -> None:
    """Compare late renewals with and without readings of wallets."""
    delays = draw_delays(payers, seed)
    both = [simulate(delays, seed, watched=watched) for watched in (False, True)]
    click.echo("| | Without the watch | With it |\n|---|---|---|")
    rows: dict[str, list[float]] = {
        "Payers who renewed": [each.renewed for each in both],
        "Hours that they were locked out": [each.locked_out / HOUR for each in both],
        "Of those, hours with a funded wallet": [e.locked_out_with_funds / HOUR for e in both],
        "Charges that were sent and failed": [each.failed_transactions for each in both],
    }
    for title, values in rows.items():
        click.echo(f"| {title} | {values[0]:,.0f} | {values[1]:,.0f} |")


if __name__ == "__main__":
    main()
