"""Sending a payer to the gateway to approve, without asking it for more links than are needed."""

from merchant import subscribing
from merchant.context import Context
from merchant.rules import offers
from merchant.rules.account import Account
from merchant.rules.records import Change, Plan
from merchant.web import visitors

LINKS_PER_CUSTOMER = 10


def url_to_approve(context: Context, account: Account, plan: Plan, change: Change) -> str:
    link = offers.reusable_link(account, plan, change)
    if link is None:
        count_link(context, account)
        link = subscribing.draft_link(context, account, plan, change)
        with context.database.write() as tx:
            subscribing.store_link(tx, link, context.clock.now())
    return link.link_url or ""


def count_link(context: Context, account: Account) -> None:
    """Answers 429 if too many have been made for this customer."""
    source = f"links of {account.subscription.customer_id}"
    visitors.use_tries(context, {source: LINKS_PER_CUSTOMER})
