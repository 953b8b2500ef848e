"""Which products and plans payers are offered."""

import re
from collections.abc import Iterable
from fractions import Fraction
from itertools import takewhile

from merchant.rules.records import Plan, Product
from merchant.storage import queries, tables
from merchant.storage.transaction import Transaction


def for_sale(tx: Transaction, product_id: str | None) -> Product | None:
    product = tx.get(Product, product_id) if product_id else None
    return product if product and product.for_sale and not product.archived else None


def plans_of(tx: Transaction, product: Product) -> list[Plan]:
    """Cheapest first. A plan that is held for its price is left out, since ours may be wrong."""
    if product.archived:
        return []
    columns, held = tables.plans.c, queries.held_plans(tx)
    found = tx.find(Plan, columns.product_id == product.id, ~columns.archived)
    return sorted(
        (plan for plan in found if plan.id not in held),
        key=lambda plan: (plan.amount / 10**plan.decimals, plan.created_at, plan.id),
    )


def across_networks(plans: list[Plan]) -> list[list[Plan]]:
    """Plans that differ only in their network, such as "Pro" and "Pro on TRON", as one choice."""
    groups: list[list[Plan]] = []
    for plan in plans:
        if group := next((each for each in groups if _belongs(plan, each)), None):
            group.append(plan)
        else:
            groups.append([plan])
    return groups


def shared_name(names: Iterable[str]) -> str:
    """The words with which all of them begin, such as "Pro" for "Pro on BSC" and "Pro on TRON"."""
    columns = zip(*(name.split() for name in names), strict=False)
    words = [same[0] for same in takewhile(lambda each: len(set(each)) == 1, columns)]
    return re.sub(r"( (on|via|[-\u2013\u2014/|·]))+$|,$", "", " ".join(words))


def _belongs(plan: Plan, group: list[Plan]) -> bool:
    return all(
        _terms(other) == _terms(plan)
        and int(other.chain_id) != int(plan.chain_id)
        and other.name.split()[:1] == plan.name.split()[:1]
        for other in group
    )


def _terms(plan: Plan) -> tuple[object, ...]:
    price = Fraction(plan.amount, 10**plan.decimals), plan.currency
    return price, plan.interval, plan.trial_days, plan.quota, sorted(plan.features)
