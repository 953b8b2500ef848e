"""Whether a callback or a row proves a charge.

Most of the gateway's field names are assumed, so a status or a hash may not mean what we think. One
thing does not depend on them: a charge moves the next pay time, and a failure does not. A report
that lacks this sign is not booked on its own word.
"""

from dataclasses import replace
from typing import NamedTuple

from merchant.rules.account import Account
from merchant.rules.calendar import HOUR
from merchant.rules.facts import Charge, Failure, Report
from merchant.rules.records import (
    Attempt,
    AttemptStatus,
    Authorization,
    AuthorizationStatus,
    Payment,
    Plan,
)

_WIDEST_ZONE_ERROR = 26 * HOUR


class Evidence(NamedTuple):
    charge: Charge | None = None  # what may be booked
    doubt: str | None = None  # why a reported charge may not be booked


def slack(plan: Plan) -> int:
    """How far a next pay time may seem to move through a wrong time zone, and no charge."""
    longest = plan.interval.longest * 5 // 8 if plan.interval else _WIDEST_ZONE_ERROR
    return min(longest, _WIDEST_ZONE_ERROR)


def weigh(account: Account, authorization: Authorization, report: Report) -> Evidence:
    history = _History(account, authorization)
    if report.charge is None:
        return history.row_without_hash(report) if report.listed else Evidence()
    if report.listed:
        return history.row(report, report.charge)
    return history.callback(report.charge, report.received_at or account.now)


def contradicted(
    account: Account, authorization: Authorization, failure: Failure, received_at: int
) -> Payment | None:
    """The payment that this failure contradicts, if any.

    That is one which was booked from the list alone, where the failure can only be about the very
    charge that made it.
    """
    history = _History(account, authorization)
    before = [each for each in history.attempts if each.created_at <= received_at]
    if not before or before[-1].status is not AttemptStatus.SUCCEEDED:
        return None
    attempt = before[-1]
    if failure.tx_hash:
        is_its_own = failure.tx_hash in attempt.tx_hashes[-1:]
    else:
        is_its_own = all(each.status is AttemptStatus.SUCCEEDED for each in before[-2:])
    booked = (each for each in history.payments if each.intent_id == attempt.intent_id)
    unconfirmed = (each for each in booked if each.source == "poll" and each.voided_at is None)
    return next(unconfirmed, None) if is_its_own else None


class _History:
    """What is known of one authorization's charges."""

    def __init__(self, account: Account, authorization: Authorization) -> None:
        self.authorization, self.now = authorization, account.now
        self.plan = account.plans[authorization.plan_id]
        self.slack = slack(self.plan)
        self.attempts = [a for a in account.attempts if a.authorization_id == authorization.id]
        self.payments = [p for p in account.payments if p.authorization_id == authorization.id]

    def callback(self, charge: Charge, received_at: int) -> Evidence:
        if any(charge.tx_hash and charge.tx_hash == each.tx_hash for each in self.payments):
            return Evidence(charge)
        if self._has_moved(charge, received_at):
            return Evidence(charge)
        if payment := self._settled_without_hash(charge, received_at):
            return Evidence(replace(charge, next_pay_time=payment.next_pay_time))
        state = "has not moved" if charge.next_pay_time else "is not given"
        return Evidence(doubt=f"a callback reads as a payment, but its next pay time {state}")

    def row(self, row: Report, charge: Charge) -> Evidence:
        """Weigh a row that shows a hash. It may be the approval's, or that of a failed charge."""
        time, owner = charge.next_pay_time, self._owner(charge)
        if any(each.tx_hash == charge.tx_hash for each in self.payments) or self._paid_until(time):
            return Evidence(charge)
        cycles = [each.cycle or 0 for each in self.attempts]
        if time and self.plan.interval:
            unmoved = time in cycles if self.payments else time <= max(cycles or [self._approval])
            return Evidence() if unmoved else Evidence(charge)
        if owner and _has_failed(owner) and (time or 0) <= (owner.cycle or 0):
            return Evidence()
        # A revocation may blank the time. Otherwise its absence means that we misread the row.
        blanked = row.status is AuthorizationStatus.REVOKED and (
            self.authorization.next_pay_time or not owner
        )
        if blanked or not self.plan.interval or (owner and owner.status is AttemptStatus.MINED):
            return Evidence(charge)
        return Evidence(doubt="its row shows a hash but no next pay time; see row.next_pay_time")

    def row_without_hash(self, row: Report) -> Evidence:
        """A next pay time that has moved settles a charge of ours whose outcome is open."""
        cycle = self.attempts[-1].cycle if self.attempts else None
        time, earlier = row.next_pay_time, self.authorization.next_pay_time
        unsettled = [each for each in self.attempts if each.cycle == cycle and _may_land(each)]
        if cycle is None and not self.payments:
            cycle = self.now  # a gateway may show no time until the first payment
        if not (cycle and unsettled) or (self.authorization.charged_until or 0) > cycle:
            return Evidence()
        attempt = unsettled[-1]
        if time is None:
            approved = row.status is AuthorizationStatus.APPROVED
            moved = approved and earlier is not None and not self.plan.interval
        else:
            moved = time > max(cycle, earlier or 0) + self.slack
            if row.status is AuthorizationStatus.REVOKED and attempt.status != AttemptStatus.MINED:
                # A revoked row may show the time of its revocation, or a far date for "never".
                # Neither is the result of a charge.
                longest = self.plan.interval.longest if self.plan.interval else 0
                moved &= self.now + self.slack < time <= max(self.now, cycle) + longest + self.slack
        tx_hash = attempt.tx_hashes[-1] if attempt.tx_hashes else ""
        return Evidence(Charge(tx_hash, time)) if moved else Evidence()

    @property
    def _approval(self) -> int:
        """The latest that the next pay time can read while the first payment is still to come."""
        authorization = self.authorization
        approved_by = authorization.approved_at or authorization.link_expires_at or self.now
        return min(approved_by, authorization.link_expires_at or self.now, self.now) + self.slack

    def _owner(self, charge: Charge) -> Attempt | None:
        return next((a for a in reversed(self.attempts) if charge.tx_hash in a.tx_hashes), None)

    def _paid_until(self, time: int | None) -> bool:
        return time is not None and any(each.next_pay_time == time for each in self.payments)

    def _has_moved(self, charge: Charge, received_at: int) -> bool:
        time, owner = charge.next_pay_time, self._owner(charge)
        if time is None:
            return False
        if owner:
            return time > (owner.cycle or self.now) + self.slack
        # Its hash may be that of an attempt whose signer has not told us yet.
        at_that_time = [each for each in self.attempts if each.cycle == time]
        if self._paid_until(time):
            return not any(each.created_at <= received_at for each in at_that_time)
        if at_that_time:
            return False
        charged_until = self.authorization.charged_until or 0
        if time < charged_until - self.slack:
            return True  # an earlier charge, from before an import or a restore
        known = [charged_until, *(each.cycle or 0 for each in self.attempts)]
        return time > (max(known) + self.slack if any(known) else self._approval)

    def _settled_without_hash(self, charge: Charge, received_at: int) -> Payment | None:
        """The payment that the list has since shown for this charge, where no hash can tell."""
        before = [each for each in self.attempts if each.created_at <= received_at]
        if not before or before[-1].status is not AttemptStatus.SUCCEEDED:
            return None
        attempt = before[-1]
        of_its_cycle = charge.next_pay_time in (None, attempt.cycle)
        if (charge.tx_hash and attempt.tx_hashes) or not of_its_cycle:
            return None
        return next((each for each in self.payments if each.intent_id == attempt.intent_id), None)


def _has_failed(attempt: Attempt) -> bool:
    is_reported = attempt.closed_at is None and attempt.reason is not None
    return is_reported or attempt.status is AttemptStatus.FAILED


def _may_land(attempt: Attempt) -> bool:
    is_open = attempt.closed_at is None and not _has_failed(attempt)
    return is_open or attempt.status is AttemptStatus.RELEASED
