"""What a merchant or a customer can ask of a subscription."""

from typing import Literal

from merchant.rules import (
    access,
    changes,
    dunning,
    endings,
    prices,
    quotas,
    schedule,
    states,
    timeline,
)
from merchant.rules.account import Account
from merchant.rules.calendar import DAY
from merchant.rules.errors import CustomerErased, InvalidValue, NotAllowed
from merchant.rules.records import Authorization, AuthorizationStatus, Status

MAX_USAGE = 2**53 - 1
# A charge that fails can still cost the merchant gas, so a customer's tries are limited.
CUSTOMER_TRIES_PER_DAY = 5


def begin(account: Account) -> None:
    """Announce a new subscription, with the intent for its first payment."""
    account.emit("subscription.created")
    schedule.wanted_intent(account)


def check_new_link(account: Account) -> None:
    states.require_billed(account.subscription, "make a payment link")
    states.require(account.subscription, "make a payment link", *states.LIVE)


def add_link(account: Account, authorization: Authorization) -> None:
    """An approved authorization stays current, and is billed, until the new one is approved."""
    check_new_link(account)
    if account.authorization.approved_at is None:
        account.subscription.authorization_id = authorization.id
    account.authorizations.append(authorization)
    account.emit("subscription.updated")


def start_over(account: Account, link: Authorization) -> None:
    """Give a subscription that nobody has approved a new link, which may be for another plan."""
    add_link(account, link)
    changes.replace_first_plan(account, account.plans[link.plan_id])


def pause(account: Account, resume_at: int | None = None) -> None:
    subscription = account.subscription
    states.require_billed(subscription, "pause")
    states.require(subscription, "pause the subscription", Status.ACTIVE)
    require_future(account.now, resume_at, "resume_at")
    states.move(subscription, Status.PAUSED)
    subscription.resume_at = resume_at
    schedule.drop_intent(account)
    account.emit("subscription.paused")


def resume(account: Account) -> None:
    states.require(account.subscription, "resume the subscription", Status.PAUSED)
    timeline.resume(account)


def customer_can(account: Account, action: Literal["pause", "resume"]) -> bool:
    status = Status.ACTIVE if action == "pause" else Status.PAUSED
    renews = account.plan.interval is not None and not account.subscription.complimentary
    return account.plan.customer_can_pause and renews and account.subscription.status is status


def pause_for_customer(account: Account) -> None:
    _require_customer_can(account, "pause")
    pause(account)


def resume_for_customer(account: Account) -> None:
    _require_customer_can(account, "resume")
    resume(account)


def _require_customer_can(account: Account, action: Literal["pause", "resume"]) -> None:
    if not customer_can(account, action):
        raise NotAllowed("invalid_state", f"this subscription cannot be {action}d here")


def can_reactivate(account: Account) -> bool:
    return (
        account.subscription.status is Status.CANCELLED
        and not endings.is_over(account)
        and not account.plan.retired
        and not account.subscription.erased
        and (account.successor or account.authorization).status is AuthorizationStatus.APPROVED
    )


def reactivate(account: Account) -> None:
    subscription = account.subscription
    states.require(subscription, "reactivate the subscription", Status.CANCELLED)
    if subscription.erased:
        raise CustomerErased
    if endings.is_over(account):
        raise NotAllowed("invalid_state", "cannot reactivate the subscription: it has ended")
    if account.plan.retired:
        raise NotAllowed("invalid_state", "cannot reactivate the subscription: its plan is retired")
    if not can_reactivate(account):
        message = "cannot reactivate the subscription: the wallet's approval no longer stands"
        raise NotAllowed("authorization_revoked", message)
    endings.undo(account)
    if (subscription.cancel_at or 0) <= account.now:
        subscription.cancel_at = None  # it has already happened; one still to come is kept
    account.emit("subscription.reactivated")


def can_retry(account: Account) -> bool:
    subscription = account.subscription
    failed = subscription.failed_at is not None or subscription.backoffs > 0
    return failed and subscription.status in states.BILLABLE and not account.open_attempt


def retry(account: Account) -> None:
    if account.open_attempt:
        raise NotAllowed("payment_in_flight", "cannot retry: a charge is already in flight")
    if not can_retry(account):
        raise NotAllowed("invalid_state", "cannot retry: no failed payment is outstanding")
    dunning.retry_now(account.subscription)


def retry_for_customer(account: Account) -> None:
    recent = [each for each in account.attempts if each.created_at > account.now - DAY]
    if sum(each.fault is not None for each in recent) >= CUSTOMER_TRIES_PER_DAY:
        times = CUSTOMER_TRIES_PER_DAY
        message = f"this payment has failed {times} times in a day; please retry tomorrow"
        raise NotAllowed("too_many_retries", message)
    retry(account)


def pay(account: Account, intent_id: str) -> None:
    """Approve a charge that is held in `requires_action`."""
    intent = schedule.held_intent(account)
    if not intent or intent.id != intent_id:
        raise NotAllowed("invalid_state", "this payment intent does not require action")
    intent.approved, account.authorization.needs_approval = True, False
    prices.leave_short_payments(account)


def customer_can_pay(account: Account) -> bool:
    """After a short payment the merchant decides. Any other held charge is the payer's to allow."""
    intent = schedule.held_intent(account)
    reason = intent and schedule.reason_to_hold(account, intent)
    return reason in (schedule.Hold.AUTO_PAY_LIMIT, schedule.Hold.HIGHER_PRICE)


def pay_for_customer(account: Account, intent_id: str, amount_shown: str) -> None:
    held = schedule.held_intent(account)
    if not (held and customer_can_pay(account)) or amount_shown != str(held.amount):
        raise NotAllowed("invalid_state", "this payment no longer waits for your approval")
    pay(account, intent_id)


def record_usage(account: Account, quantity: int) -> None:
    allowance = quotas.allowance_at(account, account.now)
    if not allowance or not access.access_of(account).granted:
        raise NotAllowed("no_access", "the subscription gives no access now")
    used, total = quotas.used(account) + quantity, allowance.total
    limit = total if total is not None and allowance.plan.over_quota == "block" else MAX_USAGE
    if used > limit:
        remaining = max(limit - used + quantity, 0)
        raise NotAllowed("quota_exceeded", f"only {remaining} left in this period", "quantity")
    quotas.set_used(account, used)


def require_future(now: int, time: int | None, param: str) -> None:
    if time is not None and time <= now:
        raise InvalidValue(param, "must be in the future")
