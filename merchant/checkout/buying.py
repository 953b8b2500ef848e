"""Starting a subscription for a visitor, whose address proves nothing.

So a purchase never joins a customer who exists: it gets a customer of its own.
"""

from dataclasses import replace
from typing import NamedTuple

from merchant import catalog, gateway_links, inputs, subscribing
from merchant.checkout import shelf
from merchant.context import Context
from merchant.rules import access, actions, checkouts, duplicates, states
from merchant.rules.account import Account
from merchant.rules.errors import NotAllowed
from merchant.rules.ids import new_id
from merchant.rules.records import Authorization, Change, Customer, Plan, Subscription
from merchant.storage import accounts, addresses
from merchant.storage.transaction import Transaction

# The most links on one pending subscription. All of them are loaded whenever it is.
MOST_LINKS = 50


class AddressInUse(Exception):
    """These customers have the address, and a live subscription to the product."""

    def __init__(self, customers: list[Customer]) -> None:
        super().__init__("the address has a subscription to this product")
        self.customers = customers


class Earlier(NamedTuple):
    """What visitors who typed the same address for the same product have left."""

    customer: Customer | None = None
    pending: Account | None = None


def start(context: Context, plan: Plan, email: str, reference: str | None) -> Authorization:
    """The visitor's own link. Nothing is stored unless the gateway gives it."""
    now = context.clock.now()
    with context.database.read() as tx:
        earlier = _earlier(tx, plan, email, now)
    customer = earlier.customer or Customer(id=new_id("cus"), email=email, created_at=now)
    subscription = Subscription(
        id=new_id("sub"),
        customer_id=customer.id,
        plan_id=plan.id,
        authorization_id="",
        created_at=now,
    )
    draft = Account(now=now, subscription=subscription, plans={plan.id: plan})
    link = subscribing.draft_link(context, draft, plan, Change.KEEP)
    link.from_checkout, link.reference = True, reference
    with context.database.write() as tx:
        gateway_links.require_unused(tx, link.gateway_id)
        addresses.lock(tx, email)
        present = _earlier(tx, plan, email, now)
        if present.pending and present.customer:
            return _join(tx, present.customer, present.pending.subscription.id, draft, link)
        if not present.customer:
            # The placeholder that we saw may have been pruned or taken up since.
            id = new_id("cus") if earlier.customer else customer.id
            customer = Customer(id=id, email=email, created_at=now)
            catalog.add_customer(tx, customer)
        subscription.customer_id = (present.customer or customer).id
        subscription.authorization_id = link.id
        draft.authorizations.append(link)
        checkouts.note_reference(draft, link)
        actions.begin(draft)
        accounts.insert(tx, [draft])
    return link


def can_repeat(tx: Transaction, ended: Account) -> bool:
    """Whether the portal offers its plan again: it is over, and anyone could buy that plan."""
    if ended.subscription.status in states.LIVE or access.access_of(ended).granted:
        return False
    product = shelf.for_sale(tx, ended.plan.product_id)
    if not product or tx.require(Customer, ended.subscription.customer_id).archived:
        return False
    is_offered = any(plan.id == ended.plan.id for plan in shelf.plans_of(tx, product))
    others = ended.surroundings.siblings(ended.subscription, ended.plan)
    is_replaced = any(each.status in states.LIVE for each in others) or checkouts.has_rival(ended)
    return is_offered and not is_replaced


def repeat(context: Context, ended: Account) -> Authorization:
    """A portal link proves who is asking, so this subscription is the same customer's."""
    with context.database.read() as tx:
        if not can_repeat(tx, accounts.read(tx, ended.subscription.id, ended.now)):
            raise NotAllowed("invalid_state", "this subscription cannot be started again here")
    old = ended.subscription
    new = inputs.NewSubscription(
        plan_id=old.plan_id,
        customer_id=old.customer_id,
        metadata=old.metadata,
        if_subscribed="refuse",
    )
    draft = subscribing.draft_subscription(context, new)
    with context.database.write() as tx:
        return subscribing.store_subscription(tx, draft).account.authorization


def _join(
    tx: Transaction, customer: Customer, id: str, draft: Account, link: Authorization
) -> Authorization:
    with accounts.changing_one(tx, id, draft.now) as account:
        if not checkouts.is_unapproved(account):
            raise AddressInUse([customer])  # an approval was being applied when we looked
        account.plans[link.plan_id] = draft.plan
        link = replace(link, subscription_id=id)
        checkouts.note_reference(account, link)
        actions.start_over(account, link)
    return link


def _earlier(tx: Transaction, plan: Plan, email: str, now: int) -> Earlier:
    found, subscribers = Earlier(), []
    for customer in addresses.customers_at(tx, email):
        own = accounts.of_customer(tx, customer.id, now)
        live = duplicates.existing(own, plan)
        same_product = all(each.plan.product_key == plan.product_key for each in own)
        if same_product and checkouts.is_placeholder(customer, own):
            found = found if found.pending else Earlier(customer, live)
        elif live:
            subscribers.append(customer)
    if subscribers:
        raise AddressInUse(subscribers)
    if found.pending and len(found.pending.authorizations) >= MOST_LINKS:
        message = "there have been too many tries with this address; please try again later"
        raise NotAllowed("too_many_tries", message, "email")
    return found
