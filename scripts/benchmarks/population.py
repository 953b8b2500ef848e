"""Filling a SQLite database with up to millions of subscriptions.

The real rules live one subscription's story in memory, and SQL then copies its rows.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import sqlalchemy as sa

from merchant.rules import actions, attempts, endings, reports, timeline
from merchant.rules.account import Account
from merchant.rules.calendar import DAY, Interval
from merchant.rules.facts import Charge, Chargeable, Report
from merchant.rules.ids import new_id
from merchant.rules.records import (
    Attempt,
    AttemptStatus,
    Authorization,
    AuthorizationStatus,
    Batch,
    BatchStatus,
    ChainCheck,
    Customer,
    EndReason,
    Fault,
    Payment,
    Plan,
    Subscription,
)
from merchant.storage.database import Database
from merchant.storage.records import Receipt
from merchant.storage.tables import TABLE_OF
from merchant.storage.transaction import Transaction, columns_of

CHAIN_ID, PLAN_ID, PRICE, INTERVAL = 139, 1, 9_990_000, 30 * DAY
FIRST_GATEWAY_ID = 1001
# In a story's text this stands for the copy's number.
MARK = "ffffffff"
# A copy's ID ends with the time in the original's, so that its records keep their order.
_COPIED_ID = re.compile(r"((?:cus|sub|auth|pi|att|pay|gr)_)[0-9a-f]{2}([0-9a-f]{12})[0-9a-f]{12}")
_BATCH = "bat_seed"

# What happens to a subscription. One that pays does so for the given number of months.
Story = Callable[[Account, int], None]


def customer_id(number: int) -> str:
    return f"cus_{number:014x}{0:012x}"


def user_hash(number: int) -> str:
    return f"{number:08x}".rjust(64, "a")


def wallet(number: int) -> str:
    return "0x" + f"{number:08x}".rjust(40, "b")


def tx_hash(number: int) -> str:
    return f"{number:08x}".rjust(64, "c")


def linked(account: Account, months: int = 0) -> None:
    actions.begin(account)


def anchored(account: Account, months: int = 0) -> None:
    """Its periods count from now, whenever it first pays."""
    account.subscription.anchor = account.now
    linked(account)


def paid(account: Account, months: int) -> None:
    """It has paid for so many months, and for the last of them now."""
    now, month = account.now, Interval("month", 1)
    account.now = month.boundary(now, 1 - months)
    linked(account)
    _report(account, next_pay_time=account.now)
    for earlier in range(months - 1):
        _pay(account, f"{earlier:04x}" + tx_hash(int(MARK, 16))[4:])
        account.now = account.subscription.due_at or now
        timeline.conclude(account)
    account.now = now
    _pay(account, tx_hash(int(MARK, 16)))


def renewing(account: Account, months: int) -> None:
    """It has paid for so many months, and the charge for the next is in flight."""
    account.now -= 32 * DAY
    paid(account, months)
    account.now += 32 * DAY
    timeline.advance(account)
    _claim(account).status = AttemptStatus.SENT


def cancelled(account: Account, months: int) -> None:
    paid(account, months)
    endings.cancel(account, EndReason.REQUESTED, immediately=True)
    account.now += 1


def declined(account: Account, months: int) -> None:
    """It subscribed a month earlier than the others, and has used up its retries."""
    account.now -= 32 * DAY
    paid(account, months)
    account.now += 32 * DAY
    timeline.advance(account)
    attempts.fail(account, _claim(account), "insufficient balance", Fault.BALANCE)
    account.subscription.next_retry_at = account.now + INTERVAL


def populate(
    url: str, count: int, stories: Sequence[Story], now: int, spread: int = 1, months: int = 1
) -> None:
    """Subscription `n` follows `stories[n % len(stories)]`, up to `spread` seconds before `now`."""
    plan = Plan(
        id="monthly",
        name="Monthly",
        gateway_plan_id=PLAN_ID,
        chain_id=CHAIN_ID,
        chain_family="evm",
        amount=PRICE,
        currency="USDT",
        decimals=6,
        interval_unit="month",
        features=["reports"],
        quota=1000,
        created_at=now,
    )
    batch = Batch(
        id=_BATCH,
        chain_id=str(CHAIN_ID),
        signer_kind="paycycle",
        size=count,
        status=BatchStatus.CLOSED,
        sent_at=now,
        check_at=None,
        created_at=now,
    )
    with closing(Database.open(url)) as database, database.write() as tx:
        tx.execute(sa.text("PRAGMA cache_size = -1000000"))
        tx.add(plan, batch)
        tx.flush()
        for story in dict.fromkeys(stories):
            number = _numbers(count).c.n
            turns = [turn for turn, each in enumerate(stories) if each is story]
            earlier = (count - number) * (spread - 1) // count
            chosen = (number % len(stories)).in_(turns)
            for record in _live(story, plan, now, months):
                _copy(tx, record, number, chosen, earlier, months)


def _live(story: Story, plan: Plan, now: int, months: int) -> list[object]:
    customer = Customer(
        id=customer_id(0),
        external_id=f"user-{MARK}",
        email=f"user-{MARK}@example.com",
        created_at=now,
    )
    subscription = Subscription(
        id=new_id("sub"),
        customer_id=customer.id,
        plan_id=plan.id,
        authorization_id=new_id("auth"),
        created_at=now,
    )
    authorization = Authorization(
        id=subscription.authorization_id,
        subscription_id=subscription.id,
        plan_id=plan.id,
        gateway_key=str(FIRST_GATEWAY_ID),
        gateway_id=FIRST_GATEWAY_ID,
        gateway_user_id=customer.id,
        link_expires_at=now + DAY,
        created_at=now,
    )
    account = Account(
        now=now, subscription=subscription, plans={plan.id: plan}, authorizations=[authorization]
    )
    story(account, months)
    timeline.conclude(account)
    history = [*account.intents, *account.attempts, *account.payments, *account.grants]
    receipts = [_settle(each, number) for number, each in enumerate(account.payments, 1)]
    return [customer, subscription, authorization, *history, *receipts]


def _settle(payment: Payment, number: int) -> Receipt:
    """As the worker leaves a payment, so that it has no backlog while it is measured."""
    payment.chain_check, payment.chain_check_at = ChainCheck.CONFIRMED, None
    payment.receipt_number = number
    return Receipt(
        id=payment.id,
        number=number,
        seller=None,
        buyer_name=None,
        buyer_email=f"user-{MARK}@example.com",
        product_name=None,
        plan_name="Monthly",
        period_start=payment.created_at,
        period_end=payment.created_at + INTERVAL,
        amount=payment.amount,
        decimals=6,
        currency="USDT",
        network="Ethereum",
        wallet=wallet(int(MARK, 16)),
        tx_hash=f"0x{payment.tx_hash}",
        paid_at=payment.created_at,
        issued_at=payment.created_at,
    )


def _pay(account: Account, tx_hash: str) -> None:
    _claim(account)
    charge = Charge(tx_hash, account.now + INTERVAL, PRICE)
    _report(account, next_pay_time=charge.next_pay_time, charge=charge)


def _report(account: Account, next_pay_time: int | None, charge: Charge | None = None) -> None:
    report = Report(
        subscription_id=FIRST_GATEWAY_ID,
        plan_id=PLAN_ID,
        user_id=account.subscription.customer_id,
        status=AuthorizationStatus.APPROVED,
        user_hash=user_hash(int(MARK, 16)),
        wallet=wallet(int(MARK, 16)),
        next_pay_time=next_pay_time,
        charge=charge,
    )
    reports.apply(account, report)


def _claim(account: Account) -> Attempt:
    pair = user_hash(int(MARK, 16))
    row = Chargeable(
        subscription_id=FIRST_GATEWAY_ID,
        user_hash=pair,
        user_hash_as_sent=pair,
        next_pay_time=account.authorization.next_pay_time,
    )
    attempt = attempts.claim(account, row, _BATCH)
    assert attempt, "the story has made it due"
    return attempt


def _numbers(count: int) -> sa.CTE:
    first = sa.select(sa.literal(0).label("n")).cte("numbers", recursive=True, nesting=True)
    return first.union_all(sa.select(first.c.n + 1).where(first.c.n + 1 < count))


def _copy(
    tx: Transaction, record: object, number: Any, chosen: Any, earlier: Any, months: int
) -> None:
    table = TABLE_OF[type(record)]

    def varied(column: sa.Column[Any], value: object) -> Any:
        same = sa.literal(value, column.type)
        if column.name in ("gateway_key", "gateway_id"):
            return sa.cast(FIRST_GATEWAY_ID + number, sa.Text)
        if str(column) in ("payments.receipt_number", "receipts.number"):
            return number * months + same
        if id := _COPIED_ID.fullmatch(str(value)):
            return sa.func.printf(f"{id[1]}%014x{id[2]}", number)
        if MARK in str(value):
            return sa.func.replace(same, MARK, sa.func.printf("%08x", number))
        is_time = isinstance(column.type, sa.BigInteger) and column.name != "quota_used"
        return same - earlier if is_time else same

    values = {name: varied(table.c[name], value) for name, value in columns_of(record).items()}
    copies = sa.select(*values.values()).select_from(number.table).where(chosen)
    tx.execute(table.insert().from_select(list(values), copies))
