"""The words in a drop-down list, which must tell apart things that have the same name."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from merchant.rules.actors import Actor
from merchant.rules.chains import Chain
from merchant.rules.records import Plan, Product
from merchant.web import wording

Choices = list[tuple[str, str]]


def of_plans(plans: Iterable[Plan], known: Mapping[int, Chain], *, priced: bool) -> Choices:
    """One offer is a plan on each network, so the network is what usually differs."""

    def parts(plan: Plan) -> list[str]:
        name, price = wording.isolated(plan.name), wording.price(plan)
        network = wording.chain_name(known, plan.chain_id, plan.chain_family)
        return [*([f"{name} · {price}", network] if priced else [name, network, price]), plan.id]

    return _distinct({plan.id: parts(plan) for plan in plans})


def of_products(products: Iterable[Product]) -> Choices:
    return _distinct({each.id: [wording.isolated(each.name), each.id] for each in products})


def of_actors(actors: Mapping[str, Actor]) -> Choices:
    """A key that replaces another usually has its name."""
    in_order = sorted(actors.items(), key=lambda pair: (pair[1].label.casefold(), pair[0]))
    return _distinct(
        {key: [wording.isolated(it.label), wording.short(it.id or it.type)] for key, it in in_order}
    )


def _distinct(parts: Mapping[str, Sequence[str]]) -> Choices:
    """For each value, as few of its parts as no other starts with."""
    starts = Counter(tuple(each[:n]) for each in parts.values() for n in range(1, len(each)))

    def words(own: Sequence[str]) -> str:
        enough = next((n for n in range(1, len(own)) if starts[tuple(own[:n])] == 1), len(own))
        return " · ".join(own[:enough])

    return [(value, words(own)) for value, own in parts.items()]
