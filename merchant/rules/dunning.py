"""What follows a failed charge: retries for the customer's failures, backing off for ours.

A failure of one charge alone, whose reason we do not recognise, could be either. It becomes the
customer's when it happens again after someone else has been charged on that chain. Until then it
takes away no access before the wait is over, and ends no subscription.
"""

from merchant.rules import access, grants, states
from merchant.rules.account import Account
from merchant.rules.calendar import DAY, HOUR
from merchant.rules.records import AttemptStatus, Fault, IntentStatus, Status, Subscription

FIRST_BACKOFF = 60
LONGEST_BACKOFF = HOUR
# How many times a charge fails for an unknown reason, and is simply tried again, before dunning.
FAILURES_FORGIVEN = 2


def decline(account: Account, fault: Fault) -> None:
    """Retries keep their days after the first failure, so a manual one uses none of them up."""
    subscription, now = account.subscription, account.now
    if subscription.failed_at is None:
        subscription.failed_at = now
    if fault is not Fault.UNEXPLAINED:
        subscription.doubt_batch_id = None
    retries = [subscription.failed_at + days * DAY for days in account.plan.retry_days]
    ahead = [time for time in retries if time > now]
    subscription.fault = fault
    subscription.retry_count = len(retries) - len(ahead)
    subscription.next_retry_at = ahead[0] if ahead else None
    if subscription.may_be_our_fault:
        # Nothing will expire, so the tries must go on: daily, once the wait is over.
        subscription.next_retry_at = min([*ahead, max(now + DAY, access.wait_end(account))])
    subscription.retry_requested = False
    stop_backing_off(subscription)
    if subscription.status in (Status.ACTIVE, Status.TRIALING):
        states.move(subscription, Status.PAST_DUE)
    if subscription.status is Status.PAST_DUE:
        account.emit("subscription.past_due", account.intent)


def explain(account: Account, fault: Fault) -> None:
    """The wallet turns out to be short, which is why a charge failed with no known reason."""
    failures = [each for each in account.attempts if each.status is AttemptStatus.FAILED]
    if failures:
        failures[-1].fault = fault
    if (intent := account.intent) and intent.status is IntentStatus.PENDING:
        intent.status = IntentStatus.FAILED
        account.emit("payment_intent.failed", intent)
    decline(account, fault)


def judge(account: Account, batch_id: str, fault: Fault) -> Fault:
    """Decide whose fault it is that one charge failed. `fault` is what its reason suggests."""
    subscription = account.subscription
    if fault not in (Fault.OURS, Fault.UNEXPLAINED):
        return fault
    if subscription.fault is Fault.UNEXPLAINED:
        fault = Fault.UNEXPLAINED
        if not subscription.may_be_our_fault:
            return fault
    subscription.doubt_batch_id = subscription.doubt_batch_id or batch_id
    forgiven = fault is Fault.OURS and subscription.backoffs < FAILURES_FORGIVEN
    if not forgiven and _others_were_charged(account, before=batch_id):
        subscription.doubt_batch_id = None
        return Fault.UNEXPLAINED
    return fault


def compare_with_others(account: Account) -> None:
    """Once the scheduled retries are used up, try again when others on the chain have been charged.

    If that try fails too, the fault is taken to be the customer's.
    """
    subscription = account.subscription
    used_up = subscription.retry_count >= len(account.plan.retry_days)
    if subscription.may_be_our_fault and used_up and _others_were_charged(account):
        subscription.retry_requested = True


def back_off(account: Account, *, longest: int = LONGEST_BACKOFF) -> None:
    subscription = account.subscription
    delay = min(FIRST_BACKOFF << min(subscription.backoffs, 20), longest)
    subscription.backoffs += 1
    subscription.backoff_until = max(account.now + delay, subscription.backoff_until or 0)


def stop_backing_off(subscription: Subscription) -> None:
    subscription.backoffs, subscription.backoff_until = 0, None


def retry_now(subscription: Subscription) -> None:
    subscription.retry_requested = subscription.failed_at is not None
    stop_backing_off(subscription)


def clear(subscription: Subscription) -> None:
    subscription.failed_at = subscription.next_retry_at = subscription.fault = None
    subscription.retry_count, subscription.retry_requested = 0, False
    subscription.doubt_batch_id = None
    stop_backing_off(subscription)


def forget(account: Account) -> None:
    """End dunning without a payment, for a customer who owes nothing for the time held."""
    clear(account.subscription)
    states.move(account.subscription, status_when_clear(account))


def status_when_clear(account: Account) -> Status:
    last = grants.last(account)
    return Status.TRIALING if last and last.is_trial else Status.ACTIVE


def grace_end(account: Account) -> int:
    """The earliest that dunning may end. Time that was paid for is never cut."""
    subscription = account.subscription
    end = (subscription.failed_at or 0) + grants.last_plan(account).grace_days * DAY
    return max(end, subscription.paid_through or 0)


def gives_up_at(account: Account) -> int | None:
    """When dunning is over, or None while a retry is still to come."""
    subscription = account.subscription
    if subscription.failed_at is None or subscription.next_retry_at or subscription.retry_requested:
        return None
    if subscription.status is Status.PENDING and account.plan.retry_days:
        return subscription.failed_at  # it never had access, so there is no grace to wait out
    return grace_end(account)


def is_kept(account: Account) -> bool:
    """Whether the plan leaves it past due, for someone to retry or cancel."""
    return account.plan.on_unpaid == "keep" and account.subscription.status is Status.PAST_DUE


def _others_were_charged(account: Account, before: str | None = None) -> bool:
    """Whether the chain has worked since this subscription began to fail."""
    since = account.subscription.doubt_batch_id
    latest = account.surroundings.last_charged_batch(account.plan, before)
    return bool(since and latest and latest >= since)
