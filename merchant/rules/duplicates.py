"""A customer with two subscriptions to one product, which is rarely what anyone meant."""

from collections.abc import Iterable

from merchant.rules import schedule, states
from merchant.rules.account import Account
from merchant.rules.alerts import AlertKind
from merchant.rules.records import Plan, Subscription

# After these it may be billed where it was not before.
_OCCASIONS = {
    "subscription.authorized",
    "subscription.resumed",
    "subscription.reactivated",
    "payment.received",
}


def check(account: Account) -> None:
    """Alert, once, if another is billed beside this one and the later was not allowed to be."""
    own = account.subscription
    occasion = any(notice.type in _OCCASIONS for notice in account.notices)
    if not occasion or own.duplicate_known or not _is_billed(own):
        return
    for other in account.surroundings.siblings(own, account.plan):
        if _is_billed(other) and not (other.duplicate_known and other.id > own.id):
            first, second = sorted((own.id, other.id))
            message = f"{first} and {second} bill one customer for the same product"
            account.alert(AlertKind.DUPLICATE_SUBSCRIPTION, message, subject=subject(account))
            own.duplicate_known = True
            return


def existing(accounts: Iterable[Account], plan: Plan) -> Account | None:
    """The live subscription to this plan's product with which a customer should carry on."""

    def rank(account: Account) -> tuple[bool, bool, str]:
        return account.is_approved, account.plan.id == plan.id, account.subscription.id

    live = (each for each in accounts if each.subscription.status in states.LIVE)
    same = (each for each in live if each.plan.product_key == plan.product_key)
    return max(same, key=rank, default=None)


def subject(account: Account) -> str:
    """The alert is about the pair, so that stopping either one closes it."""
    return f"{account.subscription.customer_id}/{account.plan.product_key}"


def _is_billed(subscription: Subscription) -> bool:
    return subscription.status in states.BILLABLE and schedule.owes(subscription)
