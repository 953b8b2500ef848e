"""A subscription's links: which is open, which offers another plan, and which can be revoked."""

from typing import NamedTuple

from merchant.rules import changes, states
from merchant.rules.account import Account, outranks
from merchant.rules.errors import NotAllowed
from merchant.rules.records import Authorization, AuthorizationStatus, Change, Plan
from merchant.rules.reports import can_be_approved

# A link with less time left than this is not handed out again.
TIME_TO_APPROVE = 5 * 60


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


def reusable_link(account: Account, plan: Plan, change: Change) -> Authorization | None:
    """An open link on these terms, unless a visitor holds it or a wallet has signed it."""
    link = open_link(account)
    if not link or (link.plan_id, link.change) != (plan.id, change):
        return None
    is_free = link.wallet is None and not link.from_checkout
    return link if is_free and can_be_approved(link, account.now + TIME_TO_APPROVE) else None


def lasting_offer(account: Account) -> Authorization | None:
    """The authorization behind the newest lasting link that still works."""
    lasting = (each for each in reversed(account.authorizations) if each.offered_until)
    return next((each for each in lasting if still_stands(account, each)), None)


def still_stands(account: Account, offer: Authorization) -> bool:
    """A lasting link ends with any later approval, or a later lasting link on other terms."""
    since = [each for each in account.authorizations if each.id >= offer.id]
    terms = {(each.plan_id, each.change) for each in since if each.offered_until}
    return (
        account.subscription.status in states.LIVE
        and (offer.offered_until or 0) > account.now
        and not account.is_outdated(offer)
        and not any(each.approved_at for each in since)
        and len(terms) == 1
    )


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
    """Refuse a change of wallet while a change of plan is open, which would override it."""
    if offer := open_offer(account):
        message = f"a change to {offer.plan.name} waits for approval, which any wallet can give"
        raise NotAllowed("plan_change_open", message)


def revocable(account: Account) -> list[Authorization]:
    """The authorizations whose allowance still stands, newest first."""
    standing = (AuthorizationStatus.APPROVED, AuthorizationStatus.REPLACED)
    return [each for each in reversed(account.authorizations) if each.status in standing]
