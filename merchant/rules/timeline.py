"""What the passing of time does to a subscription.

Each step has a function that says when it is next due. `advance` runs the steps whose time has
come, so the state is right whenever it is called, however long the worker was away.
"""

from collections.abc import Callable

from merchant.rules import changes, dunning, endings, schedule, states
from merchant.rules.account import Account
from merchant.rules.alerts import AlertKind
from merchant.rules.calendar import DAY
from merchant.rules.records import AuthorizationStatus, EndReason, IntentStatus, Status

REMINDER_LEAD = 3 * DAY
# A contract's month of fixed length may outlast February by this much.
CONTRACT_DRIFT = 3 * DAY


def advance(account: Account) -> None:
    """Bring the account up to its `now`, and note when the worker should next look at it."""
    subscription = account.subscription
    _follow_authorization(account)
    upcoming = _run_steps(account)
    if subscription.status in states.BILLABLE and subscription.due_at is not None:
        if not schedule.owes(subscription):
            schedule.drop_intent(account)
        elif subscription.due_at > account.now:
            upcoming.append(subscription.due_at)
        elif not account.open_attempt and (end := schedule.ready_intent(account).period_end):
            upcoming.append(end)
    subscription.wake_at = min(upcoming, default=None)
    subscription.bill_at = schedule.bill_at(account)


def _run_steps(account: Account) -> list[int]:
    """Run every step that is due, and return the times of those still to come."""
    while True:
        upcoming = []
        for when, act in _STEPS:
            time = when(account)
            if time is None:
                continue
            if time <= account.now:
                act(account)
                break  # it may have made an earlier step due
            upcoming.append(time)
        else:
            return upcoming


def resume(account: Account) -> None:
    subscription = account.subscription
    states.move(subscription, Status.ACTIVE)
    resumed_at = min(subscription.resume_at or account.now, account.now)
    subscription.resume_at = None
    ran_out = schedule.owes(subscription) and (subscription.paid_through or 0) <= resumed_at
    # A charge in flight belongs to the old schedule, and may yet buy the present period.
    if ran_out and not account.open_attempt:
        schedule.restart(account, None)
    account.emit("subscription.resumed")


def wait_end(account: Account) -> int | None:
    """When access ends for a subscription that is due, if no charge is made by then."""
    subscription = account.subscription
    if subscription.due_at is None or not schedule.owes(subscription):
        return None
    wait = account.plan.max_wait_days * DAY
    # A contract counts from the last charge, so after a late one it is due that much later too.
    after_late_charge = (subscription.covered_until or 0) + min(wait, CONTRACT_DRIFT)
    return max(subscription.due_at + wait, subscription.paid_through or 0, after_late_charge)


def _follow_authorization(account: Account) -> None:
    if account.subscription.status not in states.LIVE:
        return
    successor = account.successor
    if (successor or account.authorization).status is AuthorizationStatus.REVOKED:
        endings.cancel(account, EndReason.REVOKED)
    elif successor and not account.open_attempt:
        changes.take_over(account, successor)


def _cancels_at(account: Account) -> int | None:
    subscription = account.subscription
    return subscription.cancel_at if subscription.status in states.LIVE else None


def _resumes_at(account: Account) -> int | None:
    subscription = account.subscription
    return subscription.resume_at if subscription.status is Status.PAUSED else None


def _starts_at(account: Account) -> int | None:
    subscription = account.subscription
    if subscription.status is not Status.PENDING:
        return None
    if subscription.period_start is not None:
        return subscription.period_start  # paid ahead
    approved = account.authorization.status is AuthorizationStatus.APPROVED
    return schedule.starts_at(account) if approved and subscription.due_at is None else None


def _start(account: Account) -> None:
    subscription = account.subscription
    if subscription.period_start is None:
        if schedule.grant_trial(account):
            states.move(subscription, Status.TRIALING)
            account.emit("subscription.updated")
            return
        subscription.due_at = account.now
        if account.plan.activate_on == "payment":
            return
    states.move(subscription, Status.ACTIVE)
    account.emit("subscription.activated")


def _lapses_at(account: Account) -> int | None:
    pending = account.subscription.status is Status.PENDING
    lapsed = AuthorizationStatus.LAPSED
    return 0 if pending and all(a.status is lapsed for a in account.authorizations) else None


def _prepaid_period_at(account: Account) -> int | None:
    end, paid_through = account.subscription.period_end, account.subscription.paid_through
    return end if end is not None and (paid_through or 0) > end else None


def _enter_prepaid_period(account: Account) -> None:
    subscription = account.subscription
    start, paid_through = subscription.period_end or 0, subscription.paid_through or 0
    anchor = subscription.anchor
    end = paid_through
    if anchor is not None and anchor <= start:
        end = min(schedule.period_from(account.plan, anchor, start).end or end, end)
    subscription.period_start, subscription.period_end = start, end


def _expires_at(account: Account) -> int | None:
    subscription = account.subscription
    if account.open_attempt:
        return None
    if subscription.status is Status.CANCELLED:
        return None if subscription.effective_end is None else subscription.effective_end + 1
    if subscription.status not in states.BILLABLE:
        return None
    if schedule.owes(subscription):
        return dunning.gives_up_at(account)
    return subscription.paid_through


def _expire(account: Account) -> None:
    unpaid = schedule.owes(account.subscription)
    endings.expire(account, EndReason.UNPAID if unpaid else EndReason.NOT_RENEWED)


def _reminds_at(account: Account) -> int | None:
    subscription = account.subscription
    due_at = subscription.due_at
    if due_at is None or due_at <= account.now or subscription.reminded_for == due_at:
        return None
    renews = subscription.status is Status.ACTIVE and schedule.next_payment_at(subscription)
    if not renews and subscription.status is not Status.TRIALING:
        return None
    # In a short period the reminder waits for its second half.
    return max(due_at - REMINDER_LEAD, ((subscription.period_start or 0) + due_at) // 2)


def _remind(account: Account) -> None:
    subscription = account.subscription
    subscription.reminded_for = subscription.due_at
    trial = subscription.status is Status.TRIALING
    account.emit("subscription.trial_will_end" if trial else "subscription.renewal_upcoming")


def _overdue_at(account: Account) -> int | None:
    subscription = account.subscription
    if (
        subscription.status not in states.BILLABLE
        or subscription.overdue_for == subscription.due_at
    ):
        return None
    if subscription.failed_at is None:
        return wait_end(account)
    # Dunning ends only after its last retry, so one that cannot be made must not go unnoticed.
    retry_at = subscription.next_retry_at or dunning.grace_end(account)
    return retry_at + max(account.plan.max_wait_days, 1) * DAY


def _report_overdue(account: Account) -> None:
    subscription, intent = account.subscription, account.intent
    subscription.overdue_for = subscription.due_at
    held = intent and intent.status is IntentStatus.REQUIRES_ACTION
    cause = "it waits for a pay call" if held else "no charge has settled"
    days = account.plan.max_wait_days
    account.alert(AlertKind.RENEWAL_OVERDUE, f"due for more than {days} days, and {cause}")


_STEPS: list[tuple[Callable[[Account], int | None], Callable[[Account], None]]] = [
    (_cancels_at, lambda account: endings.cancel(account, EndReason.SCHEDULED)),
    (_resumes_at, resume),
    (_starts_at, _start),
    (_lapses_at, lambda account: endings.expire(account, EndReason.LINK_LAPSED)),
    (_prepaid_period_at, _enter_prepaid_period),
    (_expires_at, _expire),
    (_reminds_at, _remind),
    (_overdue_at, _report_overdue),
]
