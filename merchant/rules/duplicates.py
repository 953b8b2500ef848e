"""A customer with two subscriptions to one product, which is rarely what anyone meant."""

from collections.abc import Iterable
from itertools import combinations

from merchant.rules import schedule, states
from merchant.rules.account import Account
from merchant.rules.alerts import AlertKind
from merchant.rules.errors import NotAllowed
from merchant.rules.records import Plan, Status, Subscription

# After these it may be billed where it was not before.
_OCCASIONS = {
    "subscription.authorized",
    "subscription.resumed",
    "subscription.reactivated",
    "payment.received",
}


def check(account: Account) -> None:
    """Alert if another is billed beside this one: once, and again when a cancel is undone."""
    own, occasions = account.subscription, {each.type for each in account.notices} & _OCCASIONS
    is_back = "subscription.reactivated" in occasions
    if not occasions or not _is_billed(own) or (own.duplicate_known and not is_back):
        return
    for other in account.surroundings.siblings(own, account.plan):
        is_known = other.duplicate_known and other.id > own.id and not is_back
        if _clash(own, other) and not is_known:
            _alert(account, own, other)
            own.duplicate_known = True
            return


def stopped(account: Account) -> None:
    """Close the alert, unless two of the customer's others are still billed side by side."""
    others = filter(_is_billed, account.surroundings.siblings(account.subscription, account.plan))
    pair = next((pair for pair in combinations(others, 2) if _clash(*pair)), None)
    if pair is None:
        account.solve(AlertKind.DUPLICATE_SUBSCRIPTION, subject=_subject(account))
    elif account.subscription.status is Status.CANCELLED:
        _alert(account, *pair)


def existing(accounts: Iterable[Account], plan: Plan) -> Account | None:
    """The live subscription to this plan's product with which a customer should carry on."""

    def rank(account: Account) -> tuple[bool, bool, str]:
        return account.is_approved, account.plan.id == plan.id, account.subscription.id

    live = (each for each in accounts if each.subscription.status in states.LIVE)
    same = (each for each in live if each.plan.product_key == plan.product_key)
    return max(same, key=rank, default=None)


def refusal(existing: Account) -> NotAllowed:
    id, status = existing.subscription.id, existing.subscription.status
    message = f"the customer already has subscription {id}, which is {status}"
    return NotAllowed("already_subscribed", message, "if_subscribed")


def _subject(account: Account) -> str:
    """The alert is about the pair, so that stopping either one closes it."""
    return f"{account.subscription.customer_id}/{account.plan.product_key}"


def _alert(account: Account, one: Subscription, other: Subscription) -> None:
    first, second = sorted((one.id, other.id))
    message = f"{first} and {second} bill one customer for the same product"
    account.alert(AlertKind.DUPLICATE_SUBSCRIPTION, message, subject=_subject(account))


def _clash(one: Subscription, other: Subscription) -> bool:
    """Whether both are billed, and the later was not allowed to be."""
    later = one if one.id > other.id else other
    return _is_billed(one) and _is_billed(other) and not later.duplicate_allowed


def _is_billed(subscription: Subscription) -> bool:
    return subscription.status in states.BILLABLE and schedule.owes(subscription)
