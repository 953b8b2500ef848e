"""What follows a failed charge: retries for the customer's failures, backing off for ours."""

from merchant.rules import states
from merchant.rules.account import Account
from merchant.rules.calendar import DAY, HOUR
from merchant.rules.records import Fault, Status, Subscription

FIRST_BACKOFF = 60
LONGEST_BACKOFF = HOUR


def decline(account: Account, fault: Fault) -> None:
    """Retries keep their days after the first failure, so a manual one uses none of them up."""
    subscription = account.subscription
    if subscription.failed_at is None:
        subscription.failed_at = account.now
    retries = [subscription.failed_at + days * DAY for days in account.plan.retry_days]
    ahead = [time for time in retries if time > account.now]
    subscription.fault = fault
    subscription.retry_count = len(retries) - len(ahead)
    subscription.next_retry_at = ahead[0] if ahead else None
    subscription.retry_requested = False
    stop_backing_off(subscription)
    if subscription.status in (Status.ACTIVE, Status.TRIALING):
        states.move(subscription, Status.PAST_DUE)
    if subscription.status is Status.PAST_DUE:
        account.emit("subscription.past_due")


def back_off(account: Account) -> None:
    subscription = account.subscription
    delay = min(FIRST_BACKOFF << min(subscription.backoffs, 10), LONGEST_BACKOFF)
    subscription.backoffs += 1
    subscription.backoff_until = account.now + delay


def stop_backing_off(subscription: Subscription) -> None:
    subscription.backoffs, subscription.backoff_until = 0, None


def retry_now(subscription: Subscription) -> None:
    subscription.retry_requested = subscription.failed_at is not None
    stop_backing_off(subscription)


def clear(subscription: Subscription) -> None:
    subscription.failed_at = subscription.next_retry_at = subscription.fault = None
    subscription.retry_count, subscription.retry_requested = 0, False
    stop_backing_off(subscription)


def grace_end(account: Account) -> int:
    """When access ends for a subscription in dunning. Time that was paid for is never cut."""
    subscription = account.subscription
    end = (subscription.failed_at or 0) + account.plan.grace_days * DAY
    return max(end, subscription.paid_through or 0)


def gives_up_at(account: Account) -> int | None:
    """When dunning ends the subscription, or None while a retry is still to come."""
    subscription = account.subscription
    if subscription.failed_at is None or subscription.next_retry_at or subscription.retry_requested:
        return None
    if subscription.status is Status.PENDING and account.plan.retry_days:
        return subscription.failed_at  # it never had access, so there is no grace to wait out
    return grace_end(account)
