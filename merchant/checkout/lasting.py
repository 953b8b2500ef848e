"""The dashboard's link for one customer, which outlasts the gateway's own."""

from merchant import catalog, links, subscribing
from merchant.context import Context
from merchant.rules import changes, checkouts, offers
from merchant.rules.account import Account
from merchant.rules.errors import NotAllowed
from merchant.rules.facts import Link
from merchant.rules.records import Authorization, Change, Customer
from merchant.settings import Settings
from merchant.storage import accounts


def link_for(settings: Settings, account: Account, customer: Customer) -> Link | None:
    """The newest that still works."""
    offer = offers.lasting_offer(account)
    if offer is None:
        return None
    return links.lasting_link(settings, customer, offer.id, offer.offered_until or 0)


def read(context: Context, token: str) -> tuple[Account, Authorization]:
    """The subscription, and the authorization whose terms the link offers."""
    now = context.clock.now()
    given = links.read_pass(context.settings, links.LASTING_PAGE, token, now)
    with context.database.read() as tx:
        offer = tx.get(Authorization, given.id)
        if offer is None:
            raise links.BadLink
        account = accounts.read(tx, offer.subscription_id, now)
        customer = given.holder(tx.get(Customer, account.subscription.customer_id))
        is_first = not account.is_approved
        if not offers.still_stands(account, offer):
            raise NotAllowed("link_used", "this link has been used already, or was withdrawn")
        if is_first:
            catalog.require_usable(customer, "customer_id")
            checkouts.require_no_rival(account)
        if is_first or offer.change is not Change.KEEP:
            subscribing.usable_plan(tx, offer.plan_id)
    if offer.change is Change.KEEP:
        offers.require_no_offer(account)
    else:
        changes.check_plan_change(account, account.plans[offer.plan_id], offer.change)
    return account, offer
