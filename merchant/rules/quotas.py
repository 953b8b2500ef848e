"""How much of a period's quota is used."""

from merchant.rules import schedule
from merchant.rules.account import Account


def used(account: Account) -> int:
    subscription = account.subscription
    if subscription.quota_used and subscription.quota_window == _window(account):
        return subscription.quota_used
    return 0


def set_used(account: Account, quantity: int) -> None:
    account.subscription.quota_used, account.subscription.quota_window = quantity, _window(account)


def _window(account: Account) -> int:
    """The start of the period whose quota applies. It follows the calendar, not the payments."""
    subscription = account.subscription
    start, anchor = subscription.period_start or 0, subscription.anchor
    if anchor is None or account.now < max(anchor, subscription.period_end or 0):
        return start
    return schedule.period_from(account.plan, anchor, account.now).start
