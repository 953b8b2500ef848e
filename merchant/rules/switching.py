"""The changes of plan that customers may make by themselves."""

from collections.abc import Iterable

from merchant.rules import changes, grants
from merchant.rules.account import Account
from merchant.rules.errors import RuleError
from merchant.rules.records import Change, Plan, Product, Status


def choices(account: Account, product: Product, plans: Iterable[Plan]) -> list[Plan]:
    """Those of the product's plans to which this subscription can move now."""
    if not product.customer_can_change_plan or account.subscription.disputed_amount is not None:
        return []
    return [plan for plan in plans if _is_allowed(account, plan)]


def way(account: Account, plan: Plan) -> Change:
    """Unused time is credited. A trial, or time paid in another currency, runs to its end."""
    currencies = {each.currency.upper() for each in (plan, account.plan, grants.last_plan(account))}
    can_credit = len(currencies) == 1 and account.subscription.status is not Status.TRIALING
    return Change.PRO_RATA_CREDIT if can_credit else Change.RETAIN_RENEWAL_TIME


def _is_allowed(account: Account, plan: Plan) -> bool:
    try:
        changes.check_plan_change(account, plan, way(account, plan))
    except RuleError:
        return False
    return True
