"""Attempts to charge. A subscription has at most one open, and nothing but evidence closes it."""

from merchant.rules import dunning, schedule, states
from merchant.rules.account import Account
from merchant.rules.calendar import DAY
from merchant.rules.facts import Chargeable, Failure
from merchant.rules.ids import new_id
from merchant.rules.records import Attempt, AttemptStatus, Authorization, Fault, IntentStatus

# The gateway's last retry of a callback comes ten minutes after the first.
CALLBACK_WINDOW = 15 * 60


def may_claim(account: Account, row: Chargeable) -> bool:
    """Whether our schedule agrees with the gateway that this pair is due."""
    authorization, bill_at = account.authorization, schedule.bill_at(account)
    if account.intent is None or bill_at is None or bill_at > account.now:
        return False
    fits = row.fits(authorization.user_hash, has_paid=authorization.last_tx_hash is not None)
    if authorization.gateway_key != row.key or not fits:
        return False
    if (row.next_pay_time or 0) < (authorization.charged_until or 0):
        return False  # the list was read before a charge that we have since booked
    return not account.surroundings.is_held(account.plan)


def claim(account: Account, row: Chargeable, batch_id: str) -> Attempt | None:
    """Open an attempt to charge this row. Returns None if `may_claim` forbids it."""
    authorization, intent = account.authorization, account.intent
    if intent is None or not may_claim(account, row):
        return None
    attempt = Attempt(
        id=new_id("att"),
        subscription_id=account.subscription.id,
        intent_id=intent.id,
        authorization_id=authorization.id,
        batch_id=batch_id,
        cycle=row.next_pay_time,
        created_at=account.now,
    )
    account.attempts.append(attempt)
    authorization.user_hash = row.user_hash  # the chargeable list may be the only one to show it
    intent.status = IntentStatus.PROCESSING
    return attempt


def fail(
    account: Account, attempt: Attempt, reason: str, fault: Fault, *, alone: bool = False
) -> None:
    """Close an attempt that certainly charged nothing.

    `alone` means that the reason is about this one charge, and not about its whole batch.
    """
    subscription, intent = account.subscription, account.intent
    attempt.fault = fault
    _close(account, attempt, AttemptStatus.FAILED, reason)
    if not intent or intent.id != attempt.intent_id or intent.status is IntentStatus.SUCCEEDED:
        return
    if subscription.status not in states.BILLABLE:
        return
    if alone:
        fault = dunning.judge(account, attempt.batch_id, fault)
    if fault is Fault.OURS:
        # A charge that fails by itself may cost gas every time, so its retries thin out further.
        dunning.back_off(account, longest=DAY if alone else dunning.LONGEST_BACKOFF)
        return
    intent.status = IntentStatus.FAILED
    account.emit("payment_intent.failed", intent)
    dunning.decline(account, fault)
    attempt.fault = Fault.OURS if subscription.may_be_our_fault else fault


def void(account: Account, attempt: Attempt, reason: str) -> None:
    """Close an attempt that was never signed. It may be claimed again at once."""
    _close(account, attempt, AttemptStatus.VOIDED, reason)


def release(account: Account, attempt: Attempt) -> None:
    _close(account, attempt, AttemptStatus.RELEASED, "released by the operator")
    account.subscription.backoffs += 1  # it counts as a failure of ours, with no wait


def note_failure(
    account: Account, authorization: Authorization, failure: Failure, received_at: int
) -> bool:
    """Note a failure on the attempt with its hash. Returns False if that is not known yet.

    The attempt stays open until its whole batch is judged: if one transaction reverted for all,
    its reason may belong to another customer.
    """
    own = [each for each in account.attempts if each.authorization_id == authorization.id]
    paid = (each.tx_hash for each in account.payments if each.authorization_id == authorization.id)
    # A failure's callback may repeat the hash of the last successful charge, as a list row does.
    if not failure.tx_hash or failure.tx_hash in paid:
        _note_without_hash(account, own, failure, received_at)
        return True
    owner = next((each for each in own if failure.tx_hash in each.tx_hashes), None)
    owner = owner or _adopt(own, failure)
    if owner is None:
        return not account.open_attempt
    if owner.closed_at is None:
        owner.reason = failure.reason
    return True


def _note_without_hash(
    account: Account, own: list[Attempt], failure: Failure, received_at: int
) -> None:
    """Note it on the open attempt, unless it could be a late or repeated report of an older one."""
    attempt = account.open_attempt
    if not attempt or attempt not in own or attempt.created_at > received_at:
        return
    if failure.next_pay_time not in (None, attempt.cycle):
        return
    for earlier in own:
        could_fail = earlier.status is AttemptStatus.RELEASED or earlier.reason == failure.reason
        if could_fail and earlier.closed_at and earlier.closed_at + CALLBACK_WINDOW > received_at:
            return
    attempt.reason = failure.reason
    # If the next try failed any sooner, its callback would look like a repeat of this one.
    account.subscription.backoff_until = account.now + 2 * CALLBACK_WINDOW


def _adopt(attempts: list[Attempt], failure: Failure) -> Attempt | None:
    """Give the hash to the oldest attempt of that cycle whose signer never named one."""
    for attempt in attempts:
        unclear = attempt.status in (AttemptStatus.UNKNOWN, AttemptStatus.RELEASED)
        if unclear and not attempt.tx_hashes and attempt.cycle == failure.next_pay_time:
            attempt.tx_hashes = [failure.tx_hash]
            return attempt
    return None


def _close(account: Account, attempt: Attempt, status: AttemptStatus, reason: str) -> None:
    attempt.status, attempt.reason, attempt.closed_at = status, reason, account.now
    intent = account.intent
    if intent and intent.status is IntentStatus.PROCESSING:
        billable = account.subscription.status in states.BILLABLE
        intent.status = IntentStatus.PENDING if billable else IntentStatus.CANCELLED
