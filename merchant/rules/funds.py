"""What a reading of a payer's wallet means: a warning, a decline, a cause, or a fresh try.

A wrong token or spender would make everyone look short, so a reading has an effect only once its
source is trusted. Until then it is kept as evidence, and compared with how the charge went.
"""

from collections.abc import Iterable
from typing import NamedTuple

from merchant.rules import dunning, money, schedule, states
from merchant.rules.account import Account
from merchant.rules.calendar import DAY, HOUR
from merchant.rules.records import Attempt, Fault, Plan, Reading, ReadingSource

# A payer who is short is warned once within each of these before a charge.
WARNING_LEADS = (3 * DAY, DAY)
# How far ahead wallets are read at all, and revenue counts as being at risk.
HORIZON = 7 * DAY
# Within the horizon wallets are read daily. A reading this old may have missed a top-up.
SHOWN_FOR = 2 * DAY
# An allowance is running out when it covers this many payments, or fewer.
FEW_PAYMENTS = 2
MOST_PAYMENTS_COUNTED = 1000  # an unlimited allowance has 78 digits


class Funds(NamedTuple):
    balance: int
    allowance: int

    def shortfall(self, amount: int) -> Fault | None:
        if self.balance < amount:
            return Fault.BALANCE
        return Fault.ALLOWANCE if self.allowance < amount else None

    def less(self, amount: int) -> "Funds":
        return Funds(self.balance - amount, self.allowance - amount)


class Sighting(NamedTuple):
    """What the reader saw in one wallet."""

    funds: Funds | None  # None if the token gave no answer
    block: int
    block_time: int


class Debt(NamedTuple):
    """A charge that a wallet will have to pay. Debts sort by when they are due."""

    due_at: int
    subscription_id: str
    amount: int


class Outlook(NamedTuple):
    """What a trusted reading says about the charges to come."""

    reading: Reading
    missing_balance: int
    missing_allowance: int
    payments_covered: int  # by the allowance
    payments_wanted: int  # as far as `FEW_PAYMENTS` and one more
    is_near: bool  # the charge is within the horizon, or overdue

    @property
    def is_short(self) -> bool:
        return bool(self.missing_balance or self.missing_allowance)

    @property
    def allowance_runs_out(self) -> bool:
        return self.payments_covered < self.payments_wanted


def share(funds: Funds, debts: Iterable[Debt]) -> dict[str, Fault | None]:
    """Each subscription's shortfall, when the wallet pays those that it can, the oldest first."""
    shortfalls = {}
    for debt in sorted(debts):
        shortfalls[debt.subscription_id] = shortfall = funds.shortfall(debt.amount)
        funds = funds if shortfall else funds.less(debt.amount)
    return shortfalls


def needed(own: Debt, debts: Iterable[Debt], now: int) -> int:
    """This charge, and the wallet's others that come before it or within the warning's lead."""
    until = max(own.due_at, now + WARNING_LEADS[0])
    others = (each for each in debts if each.subscription_id != own.subscription_id)
    return own.amount + sum(each.amount for each in others if each.due_at <= until)


def latest(account: Account) -> Reading | None:
    """The reading of the wallet that pays now, if there is one."""
    reading = account.reading
    is_own = reading and reading.authorization_id == account.subscription.authorization_id
    return reading if is_own else None


def outlook(account: Account) -> Outlook | None:
    """None unless a charge is to come, and a trusted reading is recent and follows the last."""
    reading, subscription = latest(account), account.subscription
    if not reading or not reading.trusted or reading.outdated or not (funds := _funds(reading)):
        return None
    if subscription.status not in states.BILLABLE or not schedule.owes(subscription):
        return None
    if subscription.failed_at is None and schedule.next_payment_at(subscription) is None:
        return None  # it is cancelled before then
    is_near = (subscription.due_at or 0) <= account.now + HORIZON
    if is_near and reading.read_at <= account.now - SHOWN_FOR:
        return None
    balance, allowance = (max(reading.needed - held, 0) for held in funds)
    covered = min(funds.allowance // reading.needed, MOST_PAYMENTS_COUNTED)
    return Outlook(reading, balance, allowance, covered, _payments_wanted(account), is_near)


def is_behind(account: Account, source: ReadingSource, seen: Sighting) -> bool:
    """Whether the node that answered lacks something that we know to have happened."""
    earlier, approved_at = latest(account), account.authorization.approved_at or 0
    comparable = earlier and earlier.source_id == source.id and account.now < earlier.read_at + DAY
    if earlier and comparable and seen.block < earlier.block:
        return True
    # A few blocks are enough to miss the approval that the gateway has just reported.
    unapproved = seen.funds is not None and seen.funds.allowance < account.plan.amount
    is_recent = seen.block_time < approved_at and account.now < approved_at + HOUR
    return source.trusted and unapproved and is_recent


def record(
    account: Account, source: ReadingSource, seen: Sighting, needed: int, shortfall: Fault | None
) -> Reading:
    subscription = account.subscription
    reading = account.reading = account.reading or Reading(id=subscription.id)
    before = _funds(reading) if reading.batch_id else None
    if before and seen.funds and before.balance - seen.funds.balance >= account.plan.amount:
        # The balance fell by a whole price, so the charge that was reported as failed may have
        # gone through. Do not retry it just because the wallet still reads as funded.
        reading.retried_for = subscription.failed_at
    reading.authorization_id, reading.batch_id = subscription.authorization_id, None
    reading.source_id, reading.network, reading.trusted = source.id, source.network, source.trusted
    reading.block, reading.read_at, reading.outdated = seen.block, account.now, False
    reading.balance, reading.allowance = seen.funds or (None, None)
    reading.needed, reading.shortfall = needed, shortfall
    reading.was_short |= source.trusted and shortfall is not None
    return reading


def react(account: Account) -> None:
    """Act on a reading that was made this moment, between charges."""
    subscription, found = account.subscription, outlook(account)
    if not found or account.open_attempt:
        return
    reading = found.reading
    unexplained = subscription.doubt_batch_id or subscription.fault is Fault.UNEXPLAINED
    if reading.shortfall and unexplained:
        dunning.explain(account, reading.shortfall)
    elif subscription.failed_at is None:
        _warn(account, found)
    elif not reading.shortfall:
        _try_again(account, reading)


def reason(reading: Reading, plan: Plan) -> str:
    """Why a charge was declined without being sent."""
    held = reading.balance if reading.shortfall is Fault.BALANCE else reading.allowance
    shown, price = (money.from_units(units or 0, plan.decimals) for units in (held, plan.amount))
    shared = "" if (held or 0) < plan.amount else " and the wallet's other charges"
    return (
        f"insufficient {reading.shortfall}: {shown} {plan.currency} at block {reading.block} does"
        f" not cover {price}{shared}, so no transaction was sent"
    )


def note_sending(reading: Reading, batch_id: str) -> None:
    reading.batch_id, reading.was_short = batch_id, False


def note_payment(account: Account, attempt: Attempt | None) -> None:
    """Money has left the wallet. If it was read just before, that tests the reading's source."""
    if not (reading := latest(account)):
        return
    funds = _funds(reading)
    if funds and attempt and attempt.batch_id == reading.batch_id:
        account.proofs.append((reading.source_id, funds.shortfall(account.plan.amount)))
    reading.outdated, reading.was_short, reading.batch_id = True, False, None


def _warn(account: Account, found: Outlook) -> None:
    reading, due_at = found.reading, schedule.next_payment_at(account.subscription) or 0
    leads = [lead for lead in WARNING_LEADS if 0 < due_at - account.now <= lead]
    if found.is_short and leads and reading.warned_from != due_at - min(leads):
        reading.warned_from = due_at - min(leads)
        account.emit("subscription.funds_low")


def _try_again(account: Account, reading: Reading) -> None:
    """Retry a declined charge now that the wallet reads as funded.

    A charge can fail even so. To avoid retrying at every reading, this retries once for each run of
    declines, and again only after the wallet has read as short in between.
    """
    subscription = account.subscription
    blamed_funds = subscription.fault in (Fault.BALANCE, Fault.ALLOWANCE)
    if reading.was_short or (blamed_funds and reading.retried_for != subscription.failed_at):
        reading.was_short, reading.retried_for = False, subscription.failed_at
        dunning.retry_now(subscription)


def _payments_wanted(account: Account) -> int:
    subscription, interval = account.subscription, account.plan.interval
    if not (interval and subscription.auto_renew):
        return 1
    times = [interval.boundary(subscription.due_at or 0, n) for n in range(FEW_PAYMENTS + 1)]
    return sum(subscription.cancel_at is None or time < subscription.cancel_at for time in times)


def _funds(reading: Reading) -> Funds | None:
    if reading.balance is None or reading.allowance is None:
        return None
    return Funds(reading.balance, reading.allowance)
