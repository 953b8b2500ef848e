"""The customers whose rows `history` copies: new and old, paying, leaving and declined."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import sqlalchemy as sa

from merchant import catalog, inputs
from merchant.accounting import refunds
from merchant.rules import actions, attempts, endings, reports
from merchant.rules.account import Account
from merchant.rules.calendar import DAY
from merchant.rules.facts import Charge, Chargeable, Report
from merchant.rules.ids import new_id
from merchant.rules.mail import MailKind
from merchant.rules.records import (
    Attempt,
    Authorization,
    AuthorizationStatus,
    Batch,
    BatchStatus,
    Customer,
    EndReason,
    Fault,
    Payment,
    Plan,
    Product,
    Reading,
    Subscription,
)
from merchant.storage import accounts, controls, mail, tables
from merchant.storage.database import Database
from merchant.storage.records import Endpoint
from merchant.storage.transaction import Transaction
from scripts.benchmarks import population
from scripts.benchmarks.population import INTERVAL, MARK, PRICE

CHAIN_OF_PLAN = {"monthly": 139, "team": 139, "tron": 136, "rare": 56}
_BATCH, _NUMBER = "bat_sample", int(MARK, 16)


@dataclass
class Life:
    database: Database
    now: int
    id: str = ""

    def subscribe(self, plan: Plan, gateway_id: int) -> None:
        name, now = f"user-{MARK}", self.now
        customer = Customer(
            id=new_id("cus"), name=name, email=f"{name}@example.com", created_at=now
        )
        customer.external_id = f"{name}-{gateway_id}"
        self.id, link_id = new_id("sub"), new_id("auth")
        subscription = Subscription(
            id=self.id,
            customer_id=customer.id,
            plan_id=plan.id,
            authorization_id=link_id,
            created_at=now,
        )
        link = Authorization(
            id=link_id,
            subscription_id=self.id,
            plan_id=plan.id,
            gateway_key=str(gateway_id),
            gateway_id=gateway_id,
            gateway_user_id=customer.id,
            link_expires_at=now + DAY,
            created_at=now,
        )
        account = Account(
            now=now, subscription=subscription, plans={plan.id: plan}, authorizations=[link]
        )
        actions.begin(account)
        with self.database.write() as tx:
            catalog.add_customer(tx, customer)
            accounts.insert(tx, [account])
        with self._account() as account:
            _report(account, now)
        self.pay()

    def pay(self) -> None:
        with self._account() as account:
            _claim(account)
            tx_hash = f"{0xCC + len(account.payments):x}{population.tx_hash(_NUMBER)[2:]}"
            _report(account, self.now + INTERVAL, Charge(tx_hash, self.now + INTERVAL, PRICE))

    def renew(self) -> None:
        self.now += INTERVAL
        self.pay()

    def fail(self) -> None:
        self.now += INTERVAL
        with self._account() as account:
            attempts.fail(account, _claim(account), "insufficient balance", Fault.BALANCE)
            account.reading = Reading(
                id=self.id,
                authorization_id=account.authorization.id,
                trusted=True,
                read_at=self.now + 24 * DAY,  # so that the oldest copy's is still fresh
                balance=0,
                allowance=PRICE,
                needed=PRICE,
                shortfall=Fault.BALANCE,
            )
            account.subscription.next_retry_at = self.now + INTERVAL

    def recover(self) -> None:
        self.fail()
        with self._account() as account:
            actions.retry(account)
        self.pay()

    def refund(self) -> None:
        with self.database.write() as tx:
            (payment,) = tx.find_in(Payment, "subscription_id", [self.id])
            refunds.record(tx, payment.id, inputs.NewRefund(amount="1"), self.now)

    def leave(self) -> None:
        with self._account() as account:
            endings.cancel(account, EndReason.REVOKED)
        self.now += INTERVAL + 1
        with self._account():
            pass

    @contextmanager
    def _account(self) -> Iterator[Account]:
        with (
            self.database.write() as tx,
            accounts.changing(tx, [self.id], self.now, history=True) as (account,),
        ):
            yield account


class Story(NamedTuple):
    plan_id: str
    months_ago: int  # when it subscribed and first paid
    then: tuple[Callable[[Life], None], ...] = ()  # each but a refund takes a month


def _loyal(plan_id: str, months: int) -> Story:
    return Story(plan_id, months, (Life.renew,) * months)


STORIES = (
    *(_loyal(plan_id, 0) for plan_id in ["monthly"] * 6 + ["team", "team", "tron", "tron"]),
    *(_loyal(plan_id, 1) for plan_id in ("monthly", "tron")),
    _loyal("team", 2),
    _loyal("monthly", 4),
    Story("monthly", 1, (Life.recover,)),
    Story("monthly", 1, (Life.fail,)),
    Story("monthly", 2, (Life.refund, Life.leave)),
    Story("tron", 5, (Life.leave,)),
    Story("monthly", 9, (Life.renew, Life.leave)),
    _loyal("monthly", 11),
    _loyal("rare", 0),
)


def live(database: Database, now: int) -> dict[str, int]:
    """Returns the story during which each ID was made, by what follows the ID's prefix."""
    plans = _open_shop(database, now)
    mail.turn_on(database, list(MailKind))
    starts = []
    for number, story in enumerate(STORIES):
        starts.append(new_id("").lstrip("_"))
        life = Life(database, now - story.months_ago * INTERVAL)
        life.subscribe(plans[story.plan_id], number + 1)
        for step in story.then:
            step(life)
    with database.write() as tx:
        _finish_the_workers_jobs(tx)
        rows = [
            row for table in tables.metadata.sorted_tables for row in tx.execute(table.select())
        ]
    ids = set(re.findall(r"_([0-9a-f]{26})\b", str(rows)))
    return {id: sum(start < id for start in starts) - 1 for id in ids if id > starts[0]}


def _finish_the_workers_jobs(tx: Transaction) -> None:
    sent = tables.messages.update().values(status="sent", sent_at=tables.messages.c.created_at)
    tx.execute(sent.values(next_try_at=None))
    tx.execute(tables.deliveries.update().values(status="delivered", next_attempt_at=None))
    numbered = tables.payments.update().values(receipt_number=sa.literal_column("rowid"))
    tx.execute(numbered.values(chain_check_at=None))


def _open_shop(database: Database, now: int) -> dict[str, Plan]:
    product = Product(id=new_id("prod"), name="Reports", for_sale=True, created_at=now)
    plans = {
        id: Plan(
            id=id,
            product_id=product.id,
            name=id.title(),
            gateway_plan_id=population.PLAN_ID,
            chain_id=chain_id,
            chain_family="tvm" if id == "tron" else "evm",
            amount=PRICE,
            currency="USDT",
            decimals=6,
            interval_unit="day",
            interval_count=INTERVAL // DAY,
            created_at=now,
        )
        for id, chain_id in CHAIN_OF_PLAN.items()
    }
    batch = Batch(
        id=_BATCH,
        chain_id="139",
        signer_kind="paycycle",
        size=len(STORIES),
        status=BatchStatus.CLOSED,
        sent_at=now,
        check_at=None,
        created_at=now,
    )
    chain = {"chainId": 139, "balance": str(10**20), "nativeDecimals": 18, "coin": "ETH"}
    chains = [chain | {"chargeCost": {"fee": "1000000000", "energy": None}}]
    endpoint = Endpoint(
        id=new_id("we"), url="http://127.0.0.1:9/", event_types=["*"], secret="", created_at=now
    )
    with database.write() as tx:
        tx.add(product, batch, endpoint, *plans.values())
        controls.put(tx, controls.SIGNER_STATUS, {"seen_at": now, "chains": chains})
    return plans


def _report(account: Account, next_pay_time: int, charge: Charge | None = None) -> None:
    report = Report(
        subscription_id=account.authorization.gateway_id,
        plan_id=population.PLAN_ID,
        user_id=account.subscription.customer_id,
        status=AuthorizationStatus.APPROVED,
        user_hash=population.user_hash(_NUMBER),
        wallet=population.wallet(_NUMBER),
        next_pay_time=next_pay_time,
        charge=charge,
    )
    reports.apply(account, report)


def _claim(account: Account) -> Attempt:
    link, pair = account.authorization, population.user_hash(_NUMBER)
    row = Chargeable(
        subscription_id=link.gateway_id,
        user_hash=pair,
        user_hash_as_sent=pair,
        next_pay_time=link.next_pay_time,
    )
    attempt = attempts.claim(account, row, _BATCH)
    assert attempt, "the story has made it due"
    return attempt
