"""What a merchant or a customer can ask of a subscription."""

from merchant.rules import access, dunning, endings, quotas, schedule, states, timeline
from merchant.rules.account import Account
from merchant.rules.errors import InvalidValue, NotAllowed
from merchant.rules.records import Authorization, AuthorizationStatus, IntentStatus, Status

MAX_USAGE = 2**53 - 1


def begin(account: Account) -> None:
    """Announce a new subscription, with the intent for its first payment."""
    account.emit("subscription.created")
    schedule.wanted_intent(account)


def check_new_link(account: Account) -> None:
    states.require(account.subscription, "make a payment link", *states.LIVE)


def add_link(account: Account, authorization: Authorization) -> None:
    """An approved authorization stays current, and is billed, until the new one is approved."""
    check_new_link(account)
    if account.authorization.approved_at is None:
        account.subscription.authorization_id = authorization.id
    account.authorizations.append(authorization)
    account.emit("subscription.updated")


def pause(account: Account, resume_at: int | None = None) -> None:
    subscription = account.subscription
    states.require(subscription, "pause the subscription", Status.ACTIVE)
    require_future(account.now, resume_at, "resume_at")
    states.move(subscription, Status.PAUSED)
    subscription.resume_at = resume_at
    schedule.drop_intent(account)
    account.emit("subscription.paused")


def resume(account: Account) -> None:
    states.require(account.subscription, "resume the subscription", Status.PAUSED)
    timeline.resume(account)


def can_reactivate(account: Account) -> bool:
    return (
        account.subscription.status is Status.CANCELLED
        and not endings.is_over(account)
        and (account.successor or account.authorization).status is AuthorizationStatus.APPROVED
    )


def reactivate(account: Account) -> None:
    subscription = account.subscription
    states.require(subscription, "reactivate the subscription", Status.CANCELLED)
    if endings.is_over(account):
        raise NotAllowed("invalid_state", "cannot reactivate the subscription: it has ended")
    if not can_reactivate(account):
        message = "cannot reactivate the subscription: the wallet's approval no longer stands"
        raise NotAllowed("authorization_revoked", message)
    states.move(subscription, subscription.former_status or Status.ACTIVE)
    subscription.former_status = subscription.end_reason = None
    subscription.cancelled_at = subscription.effective_end = None
    if (subscription.cancel_at or 0) <= account.now:
        subscription.cancel_at = None  # that is the cancellation being undone; a later one stands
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


def pay(account: Account, intent_id: str) -> None:
    """Approve a charge that is held in `requires_action`."""
    intent = account.intent
    if not intent or intent.id != intent_id or intent.status is not IntentStatus.REQUIRES_ACTION:
        raise NotAllowed("invalid_state", "this payment intent does not require action")
    intent.approved = True


def record_usage(account: Account, quantity: int) -> None:
    plan = account.entitled_plan
    if not access.access_of(account).granted:
        raise NotAllowed("no_access", "the subscription gives no access now")
    used = quotas.used(account) + quantity
    limit = plan.quota if plan.quota is not None and plan.over_quota == "block" else MAX_USAGE
    if used > limit:
        remaining = max(limit - used + quantity, 0)
        raise NotAllowed("quota_exceeded", f"only {remaining} left in this period", "quantity")
    quotas.set_used(account, used)


def require_future(now: int, time: int | None, param: str) -> None:
    if time is not None and time <= now:
        raise InvalidValue(param, "must be in the future")
