"""Subscriptions begun at the public checkout, where anyone can type any address.

All who type one address share one pending subscription, each with a link of their own. The link
that is approved first decides the plan and the reference, and the others are never billed.
"""

from collections.abc import Sequence

from merchant.rules import actions, changes, endings, states
from merchant.rules.account import Account
from merchant.rules.errors import NotAllowed
from merchant.rules.records import Authorization, Customer, EndReason, Status

# The key in the subscription's metadata. Its name says that nobody has checked it.
REFERENCE = "unverified_reference"


def is_unapproved(account: Account) -> bool:
    """Whether all its links came from the checkout, and no wallet has approved any."""
    return all(each.from_checkout and not each.approved_at for each in account.authorizations)


def is_placeholder(customer: Customer, own: Sequence[Account]) -> bool:
    """Whether the checkout made this customer, and neither a wallet nor the merchant took it up."""
    details = customer.external_id, customer.name, customer.phone, customer.metadata
    return bool(own) and all(map(is_unapproved, own)) and not (any(details) or customer.archived)


def note_reference(account: Account, link: Authorization) -> None:
    kept = {key: value for key, value in account.subscription.metadata.items() if key != REFERENCE}
    account.subscription.metadata = kept | ({REFERENCE: link.reference} if link.reference else {})


def choose(account: Account, link: Authorization) -> bool:
    """Take the terms of a link that is being approved. False if it comes too late."""
    is_open = account.subscription.status in states.LIVE or endings.approval_would_revive(account)
    if account.is_outdated(link) or not is_open:
        return False
    # A pending subscription counts as a rival too, because its link can still be approved.
    others = account.surroundings.namesakes(account.subscription, account.plan)
    if any(other.status in states.LIVE for other in others):
        if account.subscription.status is Status.PENDING:
            endings.expire(account, EndReason.LINK_LAPSED)
        return False
    account.subscription.authorization_id = link.id
    changes.replace_first_plan(account, account.plans[link.plan_id])
    note_reference(account, link)
    return True


def has_rival(account: Account) -> bool:
    """Whether the same address has another running subscription to the product."""
    return any(
        other.status in states.LIVE and (other.status is not Status.PENDING or other.due_at)
        for other in account.surroundings.namesakes(account.subscription, account.plan)
    )


def require_no_rival(account: Account) -> None:
    """Before a payer starts or restarts it. The merchant may have allowed a second one."""
    if not account.subscription.duplicate_allowed and has_rival(account):
        message = "this e-mail address has another subscription to this product"
        raise NotAllowed("already_subscribed", message)


def reactivate_for_customer(account: Account) -> None:
    if actions.can_reactivate(account):
        require_no_rival(account)
    actions.reactivate(account)
