"""A subscription's links: which is open, which offers another plan, and which can be revoked."""

from typing import NamedTuple

from merchant.rules import changes, states
from merchant.rules.account import Account, outranks
from merchant.rules.errors import NotAllowed
from merchant.rules.records import Authorization, AuthorizationStatus, Plan
from merchant.rules.reports import can_be_approved


class Offer(NamedTuple):
    """A change of plan that waits for the customer."""

    link: Authorization
    plan: Plan
    terms: changes.Terms


def open_link(account: Account) -> Authorization | None:
    """The newest link, if it can still be approved."""
    newest = account.authorizations[-1]
    waiting = can_be_approved(newest, account.now)
    usable = account.subscription.status in states.LIVE and not account.is_outdated(newest)
    return newest if waiting and usable else None


def reusable_link(account: Account) -> Authorization | None:
    """An open link for the present plan, unless a wallet has signed it and so tied it to itself."""
    link = open_link(account)
    return link if link and link.plan_id == account.plan.id and link.wallet is None else None


def open_offer(account: Account) -> Offer | None:
    """The newest link to another plan that would take over if it were approved now."""
    if account.subscription.status not in states.LIVE:
        return None
    in_use = account.successor or account.authorization
    for link in reversed(account.authorizations):
        is_open = can_be_approved(link, account.now) and not account.is_outdated(link)
        if is_open and link.plan_id != account.plan.id and outranks(link, in_use):
            plan = account.plans[link.plan_id]
            return Offer(link, plan, changes.terms(account, plan, changes.change_of(account, link)))
    return None


def require_no_offer(account: Account) -> None:
    """A page shows one link at a time, and the offer's is the one that would be billed."""
    if offer := open_offer(account):
        message = f"a change to {offer.plan.name} waits for approval, which any wallet can give"
        raise NotAllowed("plan_change_open", message)


def revocable(account: Account) -> list[Authorization]:
    """The authorizations whose allowance still stands, newest first."""
    standing = (AuthorizationStatus.APPROVED, AuthorizationStatus.REPLACED)
    return [each for each in reversed(account.authorizations) if each.status in standing]
