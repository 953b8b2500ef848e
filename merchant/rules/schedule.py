"""What is owed and when: the next period to buy, and the one intent that stands for it."""

from merchant.rules import money, states
from merchant.rules.account import Account
from merchant.rules.calendar import DAY, Period
from merchant.rules.ids import new_id
from merchant.rules.records import (
    AuthorizationStatus,
    Intent,
    IntentStatus,
    Plan,
    Status,
    Subscription,
)


def owes(subscription: Subscription) -> bool:
    """Whether another payment is wanted. Without `auto_renew`, only a plan's first one is."""
    if subscription.due_at is None:
        return False
    paid_through = subscription.paid_through
    return subscription.auto_renew or paid_through is None or subscription.due_at < paid_through


def next_payment_at(subscription: Subscription) -> int | None:
    """The next charge to show. Before the start that is the anchor, if one was chosen."""
    if subscription.status is Status.PENDING and subscription.due_at is None:
        return subscription.anchor
    if subscription.status not in states.BILLABLE or not owes(subscription):
        return None
    time = subscription.due_at if subscription.failed_at is None else subscription.next_retry_at
    cancelled_first = time and subscription.cancel_at and subscription.cancel_at <= time
    return None if cancelled_first else time


def bill_at(account: Account) -> int | None:
    """When our schedule next allows a charge, or None if something stands in the way."""
    subscription, intent = account.subscription, account.intent
    if (
        subscription.status not in states.BILLABLE
        or account.open_attempt
        or account.authorization.status is not AuthorizationStatus.APPROVED
        or not owes(subscription)
        or (intent and intent.status is IntentStatus.REQUIRES_ACTION)
    ):
        return None
    dunning = subscription.failed_at is not None and not subscription.retry_requested
    time = subscription.next_retry_at if dunning else subscription.due_at
    return None if time is None else max(time, subscription.backoff_until or 0)


def period_from(plan: Plan, anchor: int, time: int) -> Period:
    return plan.interval.period_at(anchor, time) if plan.interval else Period(anchor, None)


def next_period(account: Account) -> Period | None:
    """The earliest unpaid period that has not gone by, or None if paying will set the anchor."""
    subscription = account.subscription
    if subscription.anchor is None:
        return None
    return period_from(
        account.plan, subscription.anchor, max(account.now, subscription.due_at or 0)
    )


def restart(account: Account, anchor: int | None) -> None:
    """Start a new schedule: at `anchor`, or with a payment that is due at once."""
    subscription = account.subscription
    drop_intent(account)
    subscription.schedule += 1
    subscription.anchor = anchor
    subscription.due_at = account.now if anchor is None else anchor


def starts_at(account: Account) -> int:
    """The earliest that an approved subscription may begin."""
    return (account.subscription.anchor or 0) - _trial_on_offer(account)


def grant_trial(account: Account) -> bool:
    """Give the trial, if there is one. It ends at a future anchor, where billing has to start."""
    subscription, length = account.subscription, _trial_on_offer(account)
    if not length:
        return False
    anchor, approved_at = subscription.anchor or 0, account.authorization.approved_at or account.now
    end = anchor if anchor > approved_at else account.now + length
    subscription.trial_key = _trial_key(account.plan)
    subscription.period_start = min(account.now, end - 1)
    subscription.trial_end = subscription.period_end = end
    subscription.paid_through = subscription.due_at = end
    subscription.anchor = subscription.anchor or end
    return True


def wanted_intent(account: Account) -> Intent:
    """The intent for `next_period`. One whose period went by unpaid is dropped, not billed."""
    subscription, intent = account.subscription, account.intent
    start, end = next_period(account) or (None, None)
    if (
        intent
        and intent.status is not IntentStatus.SUCCEEDED
        and intent.schedule == subscription.schedule
        and intent.period_start in (None, start)
    ):
        intent.period_start, intent.period_end = start, end
        return intent
    drop_intent(account)
    intent = Intent(
        id=new_id("pi"),
        subscription_id=subscription.id,
        plan_id=subscription.plan_id,
        schedule=subscription.schedule,
        amount=account.plan.amount,
        period_start=start,
        period_end=end,
        created_at=account.now,
    )
    account.intents.append(intent)
    subscription.intent_id = intent.id
    subscription.first_intent_id = subscription.first_intent_id or intent.id
    account.emit("payment_intent.created", intent)
    return intent


def ready_intent(account: Account) -> Intent:
    """Open the intent for what is due, or hold it if it needs an explicit pay call."""
    intent, limit = wanted_intent(account), account.subscription.auto_pay_limit
    above_limit = limit is not None and intent.amount > limit
    # A short payment already took money for this period, so a second one needs a decision.
    held = (above_limit or intent.tx_hash is not None) and not intent.approved
    if held and intent.status is not IntentStatus.REQUIRES_ACTION:
        intent.status = IntentStatus.REQUIRES_ACTION
        account.emit("payment_intent.requires_action", intent)
    elif not held and intent.status in (IntentStatus.REQUIRES_ACTION, IntentStatus.CANCELLED):
        intent.status = IntentStatus.PENDING
    return intent


def drop_intent(account: Account) -> None:
    """Cancel the latest intent if it is unpaid. One in flight or declined keeps its status."""
    intent = account.intent
    if intent and intent.status in (IntentStatus.PENDING, IntentStatus.REQUIRES_ACTION):
        intent.status = IntentStatus.CANCELLED


def value_of(plan: Plan) -> int:
    """The plan's price in a unit fine enough to divide by seconds, whatever the token."""
    return money.rescale(plan.amount, plan.decimals, money.MAX_DECIMALS + 18)


def _trial_on_offer(account: Account) -> int:
    """Its length in seconds: none for a customer who has had one of the same product."""
    key = _trial_key(account.plan)
    used = any(other.trial_key == key for other in account.siblings)
    return 0 if used else account.plan.trial_days * DAY


def _trial_key(plan: Plan) -> str:
    return plan.product_id or plan.id
