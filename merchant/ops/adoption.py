"""What a subscription that began elsewhere looks like in our books."""

from merchant.rules import grants
from merchant.rules.account import Account
from merchant.rules.calendar import DAY, Period
from merchant.rules.facts import Charge, Report
from merchant.rules.ids import new_id
from merchant.rules.records import (
    Authorization,
    AuthorizationStatus,
    Intent,
    IntentStatus,
    Payment,
    Plan,
    Source,
    Status,
    Subscription,
)


def adopt(row: Report, plan: Plan, customer_id: str, now: int, not_before: int = 0) -> Account:
    """Everything up to the gateway's next pay time, or `not_before` if later, counts as paid."""
    id, authorization_id = new_id("sub"), new_id("auth")
    account = Account(
        now=now,
        plans={plan.id: plan},
        subscription=Subscription(
            id=id,
            customer_id=customer_id,
            plan_id=plan.id,
            authorization_id=authorization_id,
            created_at=now,
        ),
    )
    authorization = Authorization(
        id=authorization_id,
        subscription_id=id,
        plan_id=plan.id,
        status=row.status or AuthorizationStatus.APPROVED,
        gateway_key=row.key,
        gateway_id=row.subscription_id,
        gateway_user_id=row.user_id or "",
        user_hash=row.user_hash,
        wallet=row.wallet,
        approved_at=now,
        next_pay_time=row.next_pay_time,
        created_at=now,
    )
    account.authorizations.append(authorization)
    account.emit("subscription.created")
    due_at = max(row.next_pay_time or 0, not_before if not_before > now else 0)
    if plan.interval and (row.charge or due_at > now):
        start = plan.interval.boundary(row.next_pay_time or due_at, -1)
        _grant(account, Period(min(start, now), due_at))
    elif row.charge:
        _grant(account, Period(now, None))
    elif due_at > now:
        account.subscription.anchor = due_at
    elif plan.trial_days:
        # It may be in a trial that began at approval, which is when the gateway called it due.
        trial_end = (row.next_pay_time or now) + plan.trial_days * DAY
        _grant(account, Period(row.next_pay_time or now, trial_end), Source.TRIAL)
    if row.charge:
        _book(account, row.charge)
    return account


def _grant(account: Account, period: Period, source: Source = Source.PAYMENT) -> None:
    subscription, on_trial = account.subscription, source is Source.TRIAL
    grant = grants.give(account, source, account.plan, period)
    grant.value = 0 if on_trial else account.plan.amount
    subscription.status = Status.TRIALING if on_trial else Status.ACTIVE
    subscription.due_at, subscription.anchor = period.end, period.end or period.start


def _book(account: Account, charge: Charge) -> None:
    """Without this payment, the next sight of the same row would buy a second period."""
    subscription, authorization, plan = account.subscription, account.authorization, account.plan
    (grant,) = account.grants
    paid_at = grant.start  # a row does not show when
    intent = Intent(
        id=new_id("pi"),
        subscription_id=subscription.id,
        plan_id=plan.id,
        schedule=subscription.schedule,
        status=IntentStatus.SUCCEEDED,
        amount=plan.amount,
        amount_received=plan.amount,
        period_start=grant.start,
        period_end=grant.end,
        tx_hash=charge.tx_hash,
        created_at=paid_at,
    )
    payment = Payment(
        id=new_id("pay"),
        subscription_id=subscription.id,
        authorization_id=authorization.id,
        plan_id=plan.id,
        intent_id=intent.id,
        amount=plan.amount,
        tx_hash=charge.tx_hash,
        next_pay_time=charge.next_pay_time,
        source="import",
        created_at=paid_at,
    )
    account.intents.append(intent)
    account.payments.append(payment)
    account.emit("payment.received", payment)
    grant.payment_id = payment.id
    subscription.intent_id = subscription.first_intent_id = intent.id
    authorization.last_tx_hash, authorization.charged_until = charge.tx_hash, charge.next_pay_time
