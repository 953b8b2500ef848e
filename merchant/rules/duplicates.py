"""A payer with two subscriptions to one product, which is rarely what anyone meant."""

from collections.abc import Iterable
from itertools import combinations

from merchant.rules import schedule, states
from merchant.rules.account import Account
from merchant.rules.alerts import AlertKind
from merchant.rules.errors import NotAllowed
from merchant.rules.records import Plan, Status, Subscription

_PAID = "payment.received"
# After these it may be billed where it was not before.
_OCCASIONS = {"subscription.authorized", "subscription.resumed", "subscription.reactivated", _PAID}


def check(account: Account) -> None:
    """Alert if another is billed beside this one: once, and again when a cancel is undone."""
    own, happened = account.subscription, {each.type for each in account.notices}
    is_back = "subscription.reactivated" in happened
    if not happened & _OCCASIONS or not _is_billed(own) or (own.duplicate_known and not is_back):
        return
    # A renewal cannot make a new duplicate, so it skips the costly search by e-mail address.
    is_renewal = "subscription.renewed" in happened and happened & _OCCASIONS == {_PAID}
    others = account.surroundings.siblings(own, account.plan) if is_renewal else _others(account)
    for other in others:
        is_known = other.duplicate_known and other.id > own.id and not is_back
        if _clash(own, other) and not is_known:
            _alert(account, own, other)
            own.duplicate_known = True
            return


def stopped(account: Account) -> None:
    """After a stop, close the subscription's duplicate alerts, unless two others still clash."""
    own, others = account.subscription, _others(account)
    pairs = combinations(filter(_is_billed, others), 2)
    remaining = {_subject(account, *pair): pair for pair in pairs if _clash(*pair)}
    for subject in sorted({_subject(account, own, other) for other in (own, *others)}):
        if subject not in remaining:
            account.solve(AlertKind.DUPLICATE_SUBSCRIPTION, subject=subject)
        elif own.status is Status.CANCELLED:
            _alert(account, *remaining[subject])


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


def _others(account: Account) -> list[Subscription]:
    """A purchase at the checkout has a customer of its own, so it is matched by its address."""
    own, around = account.subscription, account.surroundings
    found = around.siblings(own, account.plan) + around.namesakes(own, account.plan)
    return list({each.id: each for each in found}.values())


def _subject(account: Account, one: Subscription, other: Subscription) -> str:
    """The alert is about the pair, so that stopping either one closes it."""
    customers = "+".join(sorted({one.customer_id, other.customer_id}))
    return f"{customers}/{account.plan.product_key}"


def _alert(account: Account, one: Subscription, other: Subscription) -> None:
    first, second = sorted((one.id, other.id))
    payer = "one customer" if one.customer_id == other.customer_id else "one e-mail address"
    message = f"{first} and {second} bill {payer} for the same product"
    account.alert(AlertKind.DUPLICATE_SUBSCRIPTION, message, subject=_subject(account, one, other))


def _clash(one: Subscription, other: Subscription) -> bool:
    """Whether both are billed, and the later was not allowed to be."""
    later = one if one.id > other.id else other
    return _is_billed(one) and _is_billed(other) and not later.duplicate_allowed


def _is_billed(subscription: Subscription) -> bool:
    return subscription.status in states.BILLABLE and schedule.owes(subscription)
