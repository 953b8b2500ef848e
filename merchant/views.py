"""Turning records into the objects that the API and its events carry."""

import json
from collections.abc import Iterable
from dataclasses import asdict

import segno

from merchant.resources import (
    Access,
    Alert,
    Attempt,
    Authorization,
    Change,
    ChargedSubscription,
    Customer,
    Entitlements,
    ExceededSubscription,
    ExtendedSubscription,
    FirstPayment,
    Forfeit,
    Funds,
    Gift,
    Overage,
    Payment,
    PaymentIntent,
    Period,
    Plan,
    Quota,
    Refund,
    RefundedPayment,
    Resource,
    Subscription,
)
from merchant.rules import access, changes, funds, grants, offers, quotas, records, schedule, states
from merchant.rules.account import Account, Notice, Refunded
from merchant.rules.account import Gift as GiftGiven
from merchant.rules.alerts import REMEDIES
from merchant.rules.alerts import Alert as AlertRecord
from merchant.rules.money import from_units


def tx_hash(stored: str | None, family: records.Family) -> str | None:
    """A hash as its chain's explorers write it."""
    return f"0x{stored}" if stored and family == "evm" else stored


def plan(record: records.Plan) -> Plan:
    values = {name: getattr(record, name) for name in Plan.model_fields}
    return Plan(**values | {"amount": from_units(record.amount, record.decimals)})


def customer(record: records.Customer) -> Customer:
    payer = json.loads(record.payer_key) if record.payer_key else None
    payer_info = payer and {"agent_id": payer[0], "human_id": payer[1]}
    return Customer(**asdict(record), payer_info=payer_info)


def authorization(record: records.Authorization, customer_id: str) -> Authorization:
    stands_in = record.status is records.AuthorizationStatus.NOT_NEEDED
    return Authorization(
        id=record.id,
        subscription_id=record.subscription_id,
        customer_id=customer_id,
        plan_id=record.plan_id,
        status=record.status,
        gateway_subscription_id=None if stands_in else record.gateway_key,
        user_hash=record.user_hash and f"0x{record.user_hash}",
        wallet=record.wallet,
    )


def subscription(account: Account) -> Subscription:
    record, billed, link = account.subscription, account.plan, offers.open_link(account)
    given, period = access.access_of(account), grants.current_period(account)
    first_intent = record.first_intent_id
    return Subscription(
        id=record.id,
        status=record.status,
        plan_id=record.plan_id,
        plan=plan(billed),
        customer_id=record.customer_id,
        access=Access(granted=given.granted, until=given.until, plan_id=given.plan_id),
        features=_features(account, given),
        authorization=authorization(account.authorization, record.customer_id),
        funds=_funds(account),
        pending_plan_id=link.plan_id if link and link.plan_id != record.plan_id else None,
        payment_url=link.link_url if link else None,
        payment_url_expires_at=link.link_expires_at if link else None,
        first_payment=FirstPayment(payment_intent_id=first_intent) if first_intent else None,
        billing_cycle_anchor=record.anchor,
        current_period=_period(*period) if period else None,
        paid_through=record.paid_through,
        trial_end=record.trial_end,
        next_payment_at=schedule.next_payment_at(record),
        complimentary=record.complimentary,
        auto_renew=record.auto_renew,
        cancel_at=record.cancel_at,
        cancelled_at=record.cancelled_at,
        cancelled_by=record.cancelled_by,
        effective_end=record.effective_end,
        end_reason=record.end_reason,
        resume_at=record.resume_at,
        failure=record.fault,
        retry_count=record.retry_count,
        max_retries=len(billed.retry_days),
        next_retry_at=record.next_retry_at if record.status in states.BILLABLE else None,
        auto_pay_limit=_amount(record.auto_pay_limit, billed),
        platform_fee_amount=_amount(record.platform_fee_amount, billed),
        quota=quota([account]),
        return_url=record.return_url,
        metadata=record.metadata,
        created_at=record.created_at,
        updated_at=record.updated_at or record.created_at,
    )


def qr_code(url: str) -> str | None:
    """None for a link too long to fit in one."""
    try:
        return segno.make_qr(url, error="m").svg_data_uri(scale=4, light="white")
    except segno.DataOverflowError:
        return None


def payment_intent(
    record: records.Intent,
    plan: records.Plan,
    attempts: Iterable[records.Attempt],
    customer_id: str,
) -> PaymentIntent:
    return PaymentIntent(
        id=record.id,
        subscription_id=record.subscription_id,
        customer_id=customer_id,
        plan_id=plan.id,
        status=record.status,
        amount=from_units(record.amount, plan.decimals),
        amount_received=from_units(record.amount_received, plan.decimals),
        currency=plan.currency,
        decimals=plan.decimals,
        period=_period(record.period_start, record.period_end),
        tx_hash=tx_hash(record.tx_hash, plan.chain_family),
        attempts=[_attempt(each, plan) for each in attempts if each.intent_id == record.id],
        created_at=record.created_at,
    )


def payment(
    record: records.Payment,
    plan: records.Plan,
    customer_id: str,
    wallet: str | None,
    receipt_url: str | None = None,
) -> Payment:
    return Payment(
        id=record.id,
        subscription_id=record.subscription_id,
        customer_id=customer_id,
        payment_intent_id=record.intent_id,
        plan_id=plan.id,
        amount=from_units(record.amount, plan.decimals),
        amount_units=str(record.amount),
        amount_refunded=from_units(record.amount_refunded, plan.decimals),
        currency=plan.currency,
        platform_fee_amount=_amount(record.platform_fee_amount, plan),
        chain_id=plan.chain_id,
        tx_hash=tx_hash(record.tx_hash, plan.chain_family),
        wallet=wallet,
        receipt_number=record.receipt_number,
        receipt_url=receipt_url,
        source=record.source,
        amount_confirmed=record.source == "callback",
        chain_check=record.chain_check,
        voided_at=record.voided_at,
        created_at=record.created_at,
    )


def refund(record: records.Refund, plan: records.Plan, customer_id: str) -> Refund:
    return Refund(
        id=record.id,
        payment_id=record.payment_id,
        subscription_id=record.subscription_id,
        customer_id=customer_id,
        plan_id=plan.id,
        amount=from_units(record.amount, plan.decimals),
        amount_units=str(record.amount),
        currency=plan.currency,
        chain_id=plan.chain_id,
        tx_hash=tx_hash(record.tx_hash, plan.chain_family),
        reason=record.reason,
        chain_check=record.chain_check,
        voided_at=record.voided_at,
        created_at=record.created_at,
    )


def quota(accounts: Iterable[Account]) -> Quota | None:
    """The quotas of these subscriptions added up, or None if any of them is unlimited."""
    each = [(quotas.total(account), quotas.used(account)) for account in accounts]
    limited = [(total, used) for total, used in each if total is not None]
    if not limited or limited != each:
        return None
    return Quota(
        total=sum(total for total, _ in limited),
        used=sum(used for _, used in limited),
        remaining=sum(max(total - used, 0) for total, used in limited),
    )


def entitlements(accounts: Iterable[Account]) -> Entitlements:
    """What a customer's subscriptions give together."""
    granted = [(each, got) for each in accounts if (got := access.access_of(each)).granted]
    ends = [got.until for _, got in granted if got.until is not None]
    return Entitlements(
        has_access=bool(granted),
        until=max(ends) if ends and len(ends) == len(granted) else None,
        features=sorted({name for each, got in granted for name in _features(each, got)}),
        quota=quota(each for each, _ in granted),
    )


def change(account: Account, plan: records.Plan, terms: changes.Terms) -> Change:
    start, old = terms.billing_start or account.now, terms.old_plan
    is_charged = account.subscription.auto_renew or terms.billing_start is None
    return Change(
        plan_id=plan.id,
        amount=from_units(plan.amount, plan.decimals),
        currency=plan.currency,
        first_payment_at=start if is_charged else None,
        credit_seconds=start - account.now,
        forfeited=Forfeit(
            seconds=terms.forfeited_seconds,
            amount=from_units(terms.forfeited, old.decimals),
            currency=old.currency,
        ),
    )


def alert(record: AlertRecord) -> Alert:
    return Alert(**asdict(record), remedy=REMEDIES[record.kind])


def notice(account: Account, given: Notice) -> Resource:
    """An event's data: its object as it stands when the change is saved."""
    customer_id = account.subscription.customer_id
    match given.about:
        case records.Intent() | records.Payment() as it if given.type.startswith("subscription."):
            plan = account.plans[it.plan_id]
            return ChargedSubscription(
                **dict(subscription(account)),
                payment_intent_id=it.intent_id if isinstance(it, records.Payment) else it.id,
                amount=from_units(it.amount, plan.decimals),
                currency=plan.currency,
            )
        case records.Intent() as it:
            return payment_intent(it, account.plans[it.plan_id], account.attempts, customer_id)
        case records.Payment() as it:
            return _payment_of(account, it)
        case records.Authorization() as it:
            return authorization(it, customer_id)
        case Refunded(paid, sent_back):
            plan = account.plans[paid.plan_id]
            return RefundedPayment(
                **dict(_payment_of(account, paid)),
                refund=refund(sent_back, plan, customer_id),
            )
        case GiftGiven(days, period):
            gift = Gift(days=days, period=_period(*period))
            return ExtendedSubscription(**dict(subscription(account)), gift=gift)
        case None:
            return subscription(account)
        case it:
            shown = it._asdict() | {"period": _period(*it.period), "quantity": it.used - it.quota}
            return ExceededSubscription(**dict(subscription(account)), overage=Overage(**shown))


def _payment_of(account: Account, record: records.Payment) -> Payment:
    link = next(each for each in account.authorizations if each.id == record.authorization_id)
    plan, customer_id = account.plans[record.plan_id], account.subscription.customer_id
    return payment(record, plan, customer_id, link.wallet)


def _features(account: Account, given: access.Access) -> list[str]:
    return account.plans[given.plan_id].features if given.plan_id else []


def _funds(account: Account) -> Funds | None:
    if not (reading := funds.latest(account)):
        return None
    plan, outlook = account.plan, funds.outlook(account)
    return Funds(
        read_at=reading.read_at,
        block=reading.block,
        network=reading.network,
        trusted=reading.trusted,
        balance=_amount(reading.balance, plan),
        allowance=_amount(reading.allowance, plan),
        needed=_amount(reading.needed if outlook else None, plan),
        missing_balance=_amount(outlook.missing_balance if outlook else None, plan),
        missing_allowance=_amount(outlook.missing_allowance if outlook else None, plan),
        payments_covered=outlook.payments_covered if outlook else None,
    )


def _attempt(record: records.Attempt, plan: records.Plan) -> Attempt:
    return Attempt(
        id=record.id,
        status=record.status,
        request_id=record.batch_id,
        tx_hash=tx_hash(record.tx_hashes[-1], plan.chain_family) if record.tx_hashes else None,
        reason=record.reason,
        fault=record.fault,
        created_at=record.created_at,
    )


def _period(start: int | None, end: int | None) -> Period | None:
    return None if start is None else Period(start=start, end=end)


def _amount(units: int | None, plan: records.Plan) -> str | None:
    return None if units is None else from_units(units, plan.decimals)
