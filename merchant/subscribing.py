"""Requests that need a link from the gateway.

Each asks the gateway first, outside any transaction, and returns what the caller then stores. If
the gateway fails, nothing is left half made; a callback that beats the storing is tried again.
"""

from dataclasses import replace
from typing import NamedTuple

from merchant import catalog, gateway_links, inputs, links
from merchant.context import Context
from merchant.rules import actions, duplicates, money, states
from merchant.rules.account import Account
from merchant.rules.errors import CustomerErased, InvalidValue, NotAllowed, NotFound
from merchant.rules.facts import Link, gateway_key
from merchant.rules.ids import new_id
from merchant.rules.records import (
    Authorization,
    AuthorizationStatus,
    Change,
    Customer,
    Plan,
    Product,
    Subscription,
)
from merchant.storage import accounts
from merchant.storage.transaction import Transaction


class Draft(NamedTuple):
    wanted: inputs.NewSubscription
    account: Account
    is_new: bool  # else the customer has it already


def draft_subscription(
    context: Context, new: inputs.NewSubscription, *, lasting: bool = False
) -> Draft:
    """A subscription with its link, to be stored by `store_subscription`."""
    now = context.clock.now()
    with context.database.read() as tx:
        plan = usable_plan(tx, new.plan_id)
        customer = tx.require(Customer, new.customer_id, "customer_id") if new.customer_id else None
    subscription = Subscription(
        id=new_id("sub"),
        customer_id="",
        plan_id=plan.id,
        authorization_id="",
        anchor=new.billing_cycle_anchor,
        duplicate_allowed=new.given().get("if_subscribed") == "allow",
        created_at=now,
    )
    account = Account(now=now, subscription=subscription, plans={plan.id: plan})
    set_options(account, new)
    if new.payer_info:
        with context.database.write() as tx:
            customer = catalog.customer_for_payer(tx, new.payer_info, now)
    assert customer, "the input has one of customer_id and payer_info"
    catalog.require_usable(customer, "payer_info" if new.payer_info else "customer_id")
    subscription.customer_id = customer.id
    with context.database.read() as tx:
        existing = _existing(tx, account, new)
    if existing and existing.is_approved:
        return Draft(new, existing, is_new=False)
    authorization = draft_link(context, account, plan, Change.KEEP, lasting=lasting)
    subscription.authorization_id = authorization.id
    account.authorizations.append(authorization)
    actions.begin(account)
    return Draft(new, account, is_new=True)


def store_subscription(tx: Transaction, draft: Draft) -> Draft:
    """Store it, or give its link to a subscription that is to be reused in its place."""
    new, account, is_new = draft
    if not is_new:
        return draft
    gateway_links.require_unused(tx, account.authorization.gateway_id)
    # Of two requests for one customer, the second waits here and then sees the first.
    if tx.require(Customer, account.subscription.customer_id, lock=True).erased_at:
        raise CustomerErased("customer_id")
    if (existing := _existing(tx, account, new)) is None:
        accounts.insert(tx, [account])
        return draft
    with accounts.changing_one(tx, existing.subscription.id, account.now) as reused:
        if not reused.is_approved:
            reused.plans[account.plan.id] = account.plan
            link = replace(account.authorization, subscription_id=reused.subscription.id)
            reused.subscription.anchor = new.billing_cycle_anchor or reused.subscription.anchor
            actions.start_over(reused, link)
            set_options(reused, new)
    return Draft(new, reused, is_new=False)


def _existing(tx: Transaction, draft: Account, new: inputs.NewSubscription) -> Account | None:
    """The subscription to reuse, if that was asked for."""
    if new.if_subscribed == "allow":
        return None
    own = accounts.of_customer(tx, draft.subscription.customer_id, draft.now)
    existing = duplicates.existing(own, draft.plan)
    if existing and new.if_subscribed == "refuse":
        raise duplicates.refusal(existing)
    return existing


def draft_link(
    context: Context,
    account: Account,
    plan: Plan,
    change: Change,
    return_url: str | None = None,
    *,
    lasting: bool = False,
) -> Authorization:
    """A new authorization for this subscription, to be stored by `store_link`.

    A `lasting` one stays on offer after the gateway's link has expired.
    """
    actions.check_new_link(account)
    subscription, id = account.subscription, new_id("auth")
    ours = links.approved_url(context.settings, id, account.now)
    gateway_id, user_id, link = gateway_links.to_subscribe(
        context, plan, subscription.customer_id, id, return_url or subscription.return_url or ours
    )
    return Authorization(
        id=id,
        subscription_id=subscription.id,
        plan_id=plan.id,
        change=change,
        gateway_key=gateway_key(gateway_id),
        gateway_id=gateway_id,
        gateway_user_id=user_id,
        link_url=link.url,
        link_expires_at=link.expires_at,
        offered_until=account.now + links.LASTING_SECONDS if lasting else None,
        created_at=account.now,
    )


def store_link(tx: Transaction, authorization: Authorization, now: int) -> Account:
    gateway_links.require_unused(tx, authorization.gateway_id)
    with accounts.changing_one(tx, authorization.subscription_id, now) as account:
        account.plans[authorization.plan_id] = tx.require(Plan, authorization.plan_id)
        actions.add_link(account, authorization)
    return account


def unsubscribe_link(
    context: Context, account: Account, options: inputs.UnsubscribeOptions
) -> Link:
    states.require_billed(account.subscription, "make a link to revoke")
    id = options.authorization_id or (account.successor or account.authorization).id
    authorization = next((each for each in account.authorizations if each.id == id), None)
    if authorization is None:
        raise NotFound("authorization", "authorization_id")
    if authorization.status is AuthorizationStatus.REVOKED:
        raise NotAllowed("invalid_state", "the allowance is already revoked")
    ours = links.revoked_url(context.settings, id, account.now)
    return_url = options.return_url or account.subscription.return_url or ours
    plan = account.plans[authorization.plan_id]
    return gateway_links.to_revoke(context, plan, authorization, return_url)


def set_options(account: Account, options: inputs.SubscriptionUpdate) -> None:
    if account.subscription.erased:
        raise CustomerErased
    plan = account.plan
    values = {
        name: value
        for name, value in options.given().items()
        if name in inputs.SubscriptionUpdate.model_fields
    }
    actions.require_future(account.now, options.cancel_at, "cancel_at")
    if name := options.billing_option():
        states.require_billed(account.subscription, f"set {name}")
    for name in ("auto_pay_limit", "platform_fee_amount"):
        if values.get(name) is not None:
            values[name] = money.to_units(values[name], plan.decimals, name)
    if (values.get("platform_fee_amount") or 0) > plan.amount:
        raise InvalidValue("platform_fee_amount", "cannot exceed the plan's amount")
    for name, value in values.items():
        setattr(account.subscription, name, value)


def usable_plan(tx: Transaction, id: str) -> Plan:
    plan = tx.require(Plan, id, "plan_id")
    catalog.require_usable(plan, "plan_id")
    if plan.product_id:
        catalog.require_usable(tx.require(Product, plan.product_id), "plan_id")
    return plan
