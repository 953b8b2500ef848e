"""Booking money. A payment is recorded only when the gateway reports it."""

from merchant.rules import (
    dunning,
    endings,
    evidence,
    funds,
    grants,
    prices,
    quotas,
    refunds,
    schedule,
    states,
)
from merchant.rules.account import Account
from merchant.rules.alerts import AlertKind
from merchant.rules.calendar import Period
from merchant.rules.errors import NotAllowed
from merchant.rules.facts import Charge
from merchant.rules.ids import new_id
from merchant.rules.records import (
    Attempt,
    AttemptStatus,
    Authorization,
    ChainCheck,
    Intent,
    IntentStatus,
    Payment,
    Plan,
    Source,
    Status,
)


def book(account: Account, authorization: Authorization, charge: Charge) -> None:
    """Make one payment of a charge, however often and in whichever form it is reported."""
    authorization.last_tx_hash = charge.tx_hash or authorization.last_tx_hash or ""
    plan = account.plans[authorization.plan_id]
    for payment in account.payments:
        if payment.authorization_id == authorization.id and _is_same(payment, charge):
            if payment.voided_at is None:
                _retime(plan, authorization, payment, charge)
                _correct(account, payment, charge)
            return
    payment = Payment(
        id=new_id("pay"),
        subscription_id=authorization.subscription_id,
        authorization_id=authorization.id,
        plan_id=plan.id,
        amount=plan.amount if charge.amount is None else charge.amount,
        platform_fee_amount=account.subscription.platform_fee_amount,
        tx_hash=charge.tx_hash,
        next_pay_time=charge.next_pay_time,
        source="poll" if charge.amount is None else "callback",
        chain_check_at=account.now,
        created_at=account.now,
    )
    account.payments.append(payment)
    account.emit("payment.received", payment)
    funds.note_payment(account, _close_attempt(account, authorization, charge))
    prices.check(account, payment)
    if (charge.next_pay_time or 0) >= (authorization.charged_until or 0):
        authorization.charged_until = charge.next_pay_time
    elif charge.next_pay_time and charge.next_pay_time <= account.now:
        # History from before an import or a restore, or a callback that a later charge overtook.
        message = "a charge was reported after its period had gone by, and bought nothing"
        account.alert(AlertKind.UNEXPECTED_PAYMENT, message)
        return
    if payment.amount >= plan.amount:
        _spend(account, payment)
    elif account.intent and account.intent.status is not IntentStatus.SUCCEEDED:
        _hold_short(account.intent, payment)


def accept(account: Account, payment: Payment) -> None:
    """Take a payment that differed from the plan's price as paying for its period.

    A short one that has been refunded in full is only settled, and still buys nothing.
    """
    if not payment.disputed:
        raise NotAllowed("invalid_state", "this payment does not wait for a decision")
    prices.settle(account, payment)
    if not prices.disputed(account):
        account.solve(AlertKind.UNDERPAID)
    if payment.amount > account.plans[payment.plan_id].amount:
        for authorization in account.authorizations:
            authorization.needs_approval |= authorization.id == payment.authorization_id
    bought = [each for each in grants.held(account) if each.payment_id == payment.id]
    for grant in bought:
        grant.value = refunds.worth(payment, account.plans[payment.plan_id])
    if not bought and payment.intent_id is None and not refunds.is_returned(payment):
        _spend(account, payment)


def _is_same(payment: Payment, charge: Charge) -> bool:
    # A fee bump changes the hash, and a revocation may blank the time: either one identifies it.
    same_time = charge.next_pay_time is not None and charge.next_pay_time == payment.next_pay_time
    return same_time or (bool(charge.tx_hash) and charge.tx_hash == payment.tx_hash)


def _retime(plan: Plan, authorization: Authorization, payment: Payment, charge: Charge) -> None:
    """Update the latest payment's next pay time, which shifts if the time zone is corrected."""
    time, earlier = charge.next_pay_time, payment.next_pay_time
    is_near = time and abs(time - (earlier or time)) <= evidence.slack(plan)
    if is_near and authorization.charged_until == earlier:
        authorization.charged_until = payment.next_pay_time = time


def _close_attempt(
    account: Account, authorization: Authorization, charge: Charge
) -> Attempt | None:
    """Returns the attempt that made this charge, if it was still open."""
    attempt = account.open_attempt
    if not attempt or attempt.authorization_id != authorization.id:
        return None
    older = charge.next_pay_time is not None and charge.next_pay_time <= (attempt.cycle or 0)
    if charge.tx_hash in attempt.tx_hashes or not older:
        attempt.status, attempt.closed_at = AttemptStatus.SUCCEEDED, account.now
        attempt.reason = None
        others = [tx_hash for tx_hash in attempt.tx_hashes if tx_hash != charge.tx_hash]
        attempt.tx_hashes = [*others, charge.tx_hash] if charge.tx_hash else others
    return attempt if attempt.closed_at is not None else None


def _spend(account: Account, payment: Payment) -> None:
    subscription, plan = account.subscription, account.plans[payment.plan_id]
    if endings.paid_end(account) is None:
        account.alert(AlertKind.UNEXPECTED_PAYMENT, "a one-time plan was paid a second time")
    elif plan.id != subscription.plan_id:
        _buy_other_plan(account, payment, plan)
    else:
        intent = _intent_paid_for(account)
        if intent.period_start is None:
            subscription.anchor = account.now
            intent.period_start, intent.period_end = schedule.period_from(
                plan, account.now, account.now
            )
        intent.status = IntentStatus.SUCCEEDED
        intent.amount_received, intent.tx_hash = payment.amount, payment.tx_hash
        payment.intent_id = intent.id
        account.emit("payment_intent.succeeded", intent)
        _grant(account, payment, Period(intent.period_start, intent.period_end))


def _intent_paid_for(account: Account) -> Intent:
    """The intent being charged, even if its period has gone by; else the earliest unpaid one."""
    intent = account.intent
    if intent and intent.status is IntentStatus.PROCESSING:
        if intent.schedule == account.subscription.schedule:
            return intent
        intent.status = IntentStatus.CANCELLED
    return schedule.wanted_intent(account)


def _buy_other_plan(account: Account, payment: Payment, plan: Plan) -> None:
    """Money on an authorization that is not in use buys one period of its own plan, up front."""
    message = f"paid on plan {plan.id}, which the subscription is not on; the time was added"
    account.alert(AlertKind.UNEXPECTED_PAYMENT, message)
    start = max(account.now, account.subscription.paid_through or 0)
    period = schedule.period_from(plan, start, start)
    schedule.restart(account, period.end)
    _grant(account, payment, period)


def _grant(account: Account, payment: Payment, period: Period) -> None:
    subscription, plan = account.subscription, account.plans[payment.plan_id]
    # Time is cut off only by a payment that fell due before it ended: a change of plan, billed now.
    due_at = max(subscription.due_at or 0, period.start, account.now)
    with quotas.changing_grants(account):
        grant = grants.give(account, Source.PAYMENT, plan, period, replacing=due_at)
    grant.payment_id, grant.value = payment.id, refunds.worth(payment, plan)
    grant.renews_at = _renews_at(payment, plan, account.now)
    subscription.due_at = period.end
    dunning.clear(subscription)
    if subscription.overdue_for is not None:
        subscription.overdue_for = None
        account.solve(AlertKind.RENEWAL_OVERDUE)
    _announce(account, payment)


def _renews_at(payment: Payment, plan: Plan, now: int) -> int | None:
    """One interval from now, or the gateway's next pay time if its months are longer than ours."""
    if not plan.interval:
        return None
    latest = now + plan.interval.longest
    return max(plan.interval.boundary(now, 1), min(payment.next_pay_time or latest, latest))


def _announce(account: Account, payment: Payment) -> None:
    subscription = account.subscription
    status = subscription.status
    if status in (Status.CANCELLED, Status.EXPIRED):
        # The period is honoured, and billing stays stopped.
        if status is Status.EXPIRED:
            states.move(subscription, Status.CANCELLED)
            subscription.cancelled_at = subscription.cancelled_at or account.now
        if subscription.former_status is not Status.PAUSED:
            subscription.former_status = Status.ACTIVE
        subscription.effective_end = endings.paid_end(account)
        account.emit("subscription.updated")
        return
    if status is Status.PENDING and grants.at(account, account.now) is None:
        return  # paid ahead of a future anchor, and starts then
    first = len(account.payments) == 1
    if status in (Status.PENDING, Status.TRIALING, Status.PAST_DUE):
        states.move(subscription, Status.ACTIVE)
    was_on_trial = status is Status.PAST_DUE and first and subscription.trial_end is not None
    if status in (Status.PENDING, Status.TRIALING) or was_on_trial:
        account.emit("subscription.activated")
    elif first:
        account.emit("subscription.updated")
    else:
        account.emit("subscription.renewed", payment)


def _correct(account: Account, payment: Payment, charge: Charge) -> None:
    """A callback knows the amount of a payment that was booked without one."""
    payment.tx_hash = payment.tx_hash or charge.tx_hash
    if payment.source == "callback" or charge.amount is None:
        return
    if charge.amount != payment.amount:
        account.emit("payment.corrected", payment)
    if (charge.amount, charge.tx_hash or payment.tx_hash) != (payment.amount, payment.tx_hash):
        payment.chain_check, payment.chain_check_at = ChainCheck.UNCHECKED, account.now
        account.solve(AlertKind.PAYMENT_CONTRADICTED, subject=payment.id)
    payment.source, payment.amount = "callback", charge.amount
    payment.tx_hash = charge.tx_hash or payment.tx_hash
    intent = account.intent if account.intent and account.intent.id == payment.intent_id else None
    if intent:
        intent.amount_received, intent.tx_hash = payment.amount, payment.tx_hash
    prices.check(account, payment)
    refunds.check_covered(account, payment)
    if payment.amount < account.plans[payment.plan_id].amount:
        take_back(account, payment)


def take_back(account: Account, payment: Payment) -> bool:
    """Undo what a payment bought, as if it had been short.

    Returns False, and changes nothing, unless it bought the subscription's latest period.
    """
    subscription, intent, grant = account.subscription, account.intent, grants.last(account)
    if not intent or intent.id != payment.intent_id or intent.schedule != subscription.schedule:
        return False
    if not grant or grant.payment_id != payment.id:
        return False
    used = quotas.used(account)
    payment.intent_id = None
    _hold_short(intent, payment)
    grants.withdraw(account, grant)
    quotas.set_used(account, used)
    subscription.due_at = grant.start
    if subscription.anchor == payment.created_at != subscription.paid_through:
        subscription.anchor = intent.period_start = intent.period_end = None  # the payment set it
    if grants.last(account) is None and subscription.status is Status.ACTIVE:
        states.move(subscription, Status.PENDING)
    if subscription.status is Status.CANCELLED and not endings.is_over(account):
        subscription.effective_end = endings.paid_end(account)
    account.emit("subscription.updated")
    return True


def _hold_short(intent: Intent, payment: Payment) -> None:
    """Close an intent that was paid in part. It is charged again only after a pay call."""
    intent.status, intent.approved = IntentStatus.CANCELLED, False
    intent.amount_received, intent.tx_hash = payment.amount, payment.tx_hash
