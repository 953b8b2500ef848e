"""What the passing of time does to a subscription.

Each step has a function that says when it is next due. `advance` runs the steps whose time has
come, so the state is right whenever it is called, however long the worker was away.
"""

from collections.abc import Callable

from merchant.rules import (
    access,
    changes,
    dunning,
    duplicates,
    endings,
    grants,
    quotas,
    schedule,
    states,
)
from merchant.rules.account import Account
from merchant.rules.alerts import AlertKind
from merchant.rules.calendar import DAY, Period
from merchant.rules.records import AuthorizationStatus, EndReason, Fault, Source, Status

REMINDER_LEAD = 3 * DAY


def advance(account: Account) -> list[int]:
    """Bring the account up to its `now`, and return the times at which it will change next."""
    subscription = account.subscription
    _follow_authorization(account)
    if subscription.status in states.BILLABLE and not account.open_attempt:
        dunning.compare_with_others(account)
    upcoming = _run_steps(account)
    if subscription.status in states.BILLABLE and subscription.due_at is not None:
        if not schedule.owes(subscription):
            schedule.drop_intent(account)
        elif subscription.due_at > account.now:
            upcoming.append(subscription.due_at)
        elif not account.open_attempt and (end := schedule.ready_intent(account).period_end):
            upcoming.append(end)
    subscription.bill_at = schedule.bill_at(account)
    return upcoming


def conclude(account: Account) -> None:
    """Before saving: say what has changed, and note when the worker should next look."""
    subscription, now = account.subscription, account.now
    upcoming = advance(account)
    upcoming += [access.announce(account).until or 0, *(each.start for each in account.grants)]
    if subscription.may_be_our_fault and subscription.status in states.BILLABLE:
        upcoming.append(now - now % DAY + DAY)  # to see whether others have been charged
    subscription.wake_at = min((time for time in upcoming if time > now), default=None)
    duplicates.check(account)
    grants.mark_superseded(account)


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


def _retires_at(account: Account) -> int | None:
    is_live = account.subscription.status in states.LIVE
    return 0 if is_live and account.plan.retired and not account.successor else None


def _resumes_at(account: Account) -> int | None:
    subscription = account.subscription
    return subscription.resume_at if subscription.status is Status.PAUSED else None


def _starts_at(account: Account) -> int | None:
    subscription = account.subscription
    if subscription.status is not Status.PENDING:
        return None
    if paid_ahead := grants.current_period(account):
        return paid_ahead.start
    approved = account.authorization.status is AuthorizationStatus.APPROVED
    return schedule.starts_at(account) if approved and subscription.due_at is None else None


def _start(account: Account) -> None:
    subscription, now = account.subscription, account.now
    if not grants.periods(account):
        on_trial = schedule.grant_trial(account)
        subscription.due_at = subscription.due_at or now
        if on_trial:
            states.move(subscription, Status.TRIALING)
            account.emit("subscription.updated")
            return
        if account.plan.activate_on == "payment":
            return
        grants.give(account, Source.APPROVAL, account.plan, Period(now, now))
    states.move(subscription, Status.ACTIVE)
    account.emit("subscription.activated")


def _lapses_at(account: Account) -> int | None:
    if account.subscription.status is not Status.PENDING:
        return None
    usable = [each for each in account.authorizations if not account.is_outdated(each)]
    if any(each.status is not AuthorizationStatus.LAPSED for each in usable):
        return None
    return max((each.offered_until or 0 for each in usable), default=0)


def _try_afresh(account: Account) -> None:
    dunning.forget(account)
    account.emit("subscription.updated")


def _wait_runs_out_at(account: Account) -> int | None:
    """When access has ended, and the charge has also been due for a whole wait."""
    subscription = account.subscription
    if subscription.due_at is None or not schedule.owes(subscription):
        return None
    wait = grants.last_plan(account).max_wait_days * DAY
    return max(access.wait_end(account), subscription.due_at + wait)


def _keeps_failing_at(account: Account) -> int | None:
    """When a charge that fails again and again, for no known reason, makes it past due."""
    subscription = account.subscription
    failing = subscription.doubt_batch_id and subscription.backoffs >= dunning.FAILURES_FORGIVEN
    is_waiting = subscription.status in (Status.ACTIVE, Status.TRIALING)
    return _wait_runs_out_at(account) if failing and is_waiting else None


def _calendar_lapses_at(account: Account) -> int | None:
    """A subscription that is kept unpaid starts a whole new period when it is paid at last."""
    kept = dunning.is_kept(account) and account.subscription.anchor and not account.open_attempt
    return dunning.gives_up_at(account) if kept else None


def _expires_at(account: Account) -> int | None:
    subscription = account.subscription
    if account.open_attempt:
        return None
    if subscription.status is Status.CANCELLED:
        return None if subscription.effective_end is None else subscription.effective_end + 1
    if subscription.status not in states.BILLABLE:
        return None
    if schedule.owes(subscription):
        return None if dunning.is_kept(account) else dunning.gives_up_at(account)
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
    last = grants.last(account)
    return max(due_at - REMINDER_LEAD, ((last.start if last else 0) + due_at) // 2)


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
        return _wait_runs_out_at(account)
    if dunning.is_kept(account) and dunning.gives_up_at(account):
        return None
    # Dunning ends only after its last retry, so one that cannot be made must not go unnoticed.
    retry_at = subscription.next_retry_at or dunning.grace_end(account)
    return retry_at + max(account.plan.max_wait_days, 1) * DAY


def _report_overdue(account: Account) -> None:
    subscription = account.subscription
    subscription.overdue_for = subscription.due_at
    is_held = schedule.held_intent(account) is not None
    cause = "its charge waits for approval" if is_held else "no charge has settled"
    days = account.plan.max_wait_days
    account.alert(AlertKind.RENEWAL_OVERDUE, f"due for more than {days} days, and {cause}")


_STEPS: list[tuple[Callable[[Account], int | None], Callable[[Account], None]]] = [
    (_cancels_at, lambda account: endings.cancel(account, EndReason.SCHEDULED)),
    (_retires_at, lambda account: endings.cancel(account, EndReason.PLAN_RETIRED)),
    (_resumes_at, resume),
    (_starts_at, _start),
    (_lapses_at, lambda account: endings.expire(account, EndReason.LINK_LAPSED)),
    (lambda account: schedule.fresh_try_at(account.subscription), _try_afresh),
    (_keeps_failing_at, lambda account: dunning.decline(account, Fault.UNEXPLAINED)),
    (_calendar_lapses_at, lambda account: schedule.restart(account, None)),
    (_expires_at, _expire),
    (quotas.overage_due_at, quotas.report_overage),
    (_reminds_at, _remind),
    (_overdue_at, _report_overdue),
]
