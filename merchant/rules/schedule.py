"""What is owed and when: the next period to buy, and the one intent that stands for it."""

from enum import StrEnum

from merchant.rules import grants, states
from merchant.rules.account import Account
from merchant.rules.calendar import DAY, Period
from merchant.rules.ids import new_id
from merchant.rules.records import (
    AuthorizationStatus,
    Intent,
    IntentStatus,
    Plan,
    Source,
    Status,
    Subscription,
)


class Hold(StrEnum):
    """Why a charge waits for an explicit approval."""

    SHORT_PAYMENT = "short_payment"  # money was taken already, so more needs a decision
    HIGHER_PRICE = "higher_price"
    AUTO_PAY_LIMIT = "auto_pay_limit"


def owes(subscription: Subscription) -> bool:
    """Whether another payment is wanted. Without `auto_renew`, only a plan's first one is."""
    if subscription.due_at is None:
        return False
    paid_through = subscription.paid_through
    return subscription.auto_renew or paid_through is None or subscription.due_at < paid_through


def may_be_charged(subscription: Subscription) -> bool:
    """Whether a charge can still come, if only after an approval or a resume."""
    unstarted = subscription.status is Status.PENDING and subscription.paid_through is None
    return subscription.status in states.LIVE and (unstarted or owes(subscription))


def next_payment_at(subscription: Subscription) -> int | None:
    """The next charge to show. Before the start that is the anchor, if one was chosen."""
    if subscription.status is Status.PENDING and subscription.due_at is None:
        return subscription.anchor
    if subscription.status not in states.BILLABLE or not owes(subscription):
        return None
    time = subscription.due_at if subscription.failed_at is None else subscription.next_retry_at
    if time is None:
        time = fresh_try_at(subscription)
    cancelled_first = time and subscription.cancel_at and subscription.cancel_at <= time
    return None if cancelled_first else time


def fresh_try_at(subscription: Subscription) -> int | None:
    """A charge that was declined while paid time remained starts afresh when that time ends."""
    failed_at, paid_through = subscription.failed_at, subscription.paid_through
    early = failed_at is not None and failed_at < (paid_through or 0)
    return paid_through if early and subscription.status is Status.PAST_DUE else None


def bill_at(account: Account) -> int | None:
    """When our schedule next allows a charge, or None if something stands in the way."""
    subscription = account.subscription
    if (
        subscription.status not in states.BILLABLE
        or account.open_attempt
        or account.authorization.status is not AuthorizationStatus.APPROVED
        or not owes(subscription)
        or subscription.disputed_amount is not None
        or held_intent(account)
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


def restart(account: Account, due_at: int | None, anchor: int | None = None) -> None:
    """Start a new schedule: at `due_at`, or with a payment that is due at once."""
    subscription = account.subscription
    drop_intent(account)
    subscription.schedule += 1
    subscription.anchor = anchor or due_at
    subscription.due_at = account.now if due_at is None else due_at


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
    grants.give(account, Source.TRIAL, account.plan, Period(min(account.now, end - 1), end))
    subscription.trial_key, subscription.due_at = account.plan.product_key, end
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
        intent.period_start, intent.period_end, intent.amount = start, end, account.plan.amount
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
    intent = wanted_intent(account)
    held = reason_to_hold(account, intent)
    if held is Hold.HIGHER_PRICE:
        # Whoever approves it is told what it will cost, even if the plan has kept its price.
        intent.amount = max(intent.amount, account.surroundings.last_reported_amount(account.plan))
    if held and intent.status is not IntentStatus.REQUIRES_ACTION:
        intent.status = IntentStatus.REQUIRES_ACTION
        account.emit("payment_intent.requires_action", intent)
    elif not held and intent.status in (IntentStatus.REQUIRES_ACTION, IntentStatus.CANCELLED):
        intent.status = IntentStatus.PENDING
    return intent


def reason_to_hold(account: Account, intent: Intent) -> Hold | None:
    subscription = account.subscription
    paid, limit = subscription.disputed_amount, subscription.auto_pay_limit
    if paid is not None:
        # After too high a charge there is nothing to approve until the real price is settled.
        return Hold.SHORT_PAYMENT if paid < intent.amount else None
    if intent.tx_hash is not None and not intent.approved:
        return Hold.SHORT_PAYMENT
    if account.authorization.needs_approval:
        return Hold.HIGHER_PRICE
    above_limit = limit is not None and intent.amount > limit
    return Hold.AUTO_PAY_LIMIT if above_limit and not intent.approved else None


def held_intent(account: Account) -> Intent | None:
    """The payment that is not charged until it is approved."""
    intent = account.intent
    return intent if intent and intent.status is IntentStatus.REQUIRES_ACTION else None


def drop_intent(account: Account) -> None:
    """Cancel the latest intent if it is unpaid. One in flight or declined keeps its status."""
    intent = account.intent
    if intent and intent.status in (IntentStatus.PENDING, IntentStatus.REQUIRES_ACTION):
        intent.status = IntentStatus.CANCELLED


def _trial_on_offer(account: Account) -> int:
    """Its length in seconds: none for a customer who has had one of the same product."""
    plan = account.plan
    wallet = account.authorization.wallet if plan.one_trial_per_wallet else None
    if not plan.trial_days or account.surroundings.had_trial(account.subscription, plan, wallet):
        return 0
    return plan.trial_days * DAY
