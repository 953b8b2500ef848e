"""Sample data for `up`, made by running the system through the last few months."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from sandbox.shop import Json, Shop
from sandbox.stack import Stack
from sandbox.units import DAY

DAYS = 96
# The days on which the clock stops. The last month, which the dashboard charts, is the finest.
STOPS = (*range(0, 64, 8), *range(64, DAYS + 1, 4))

_PRO = {"amount": "29.99", "quota": 1000, "features": ["reports", "api"]}
PLANS: dict[str, dict[str, Any]] = {
    "Starter": {"family": "evm", "amount": "9.99", "features": ["reports"]},
    "Starter on TRON": {"family": "tvm", "amount": "9.99", "features": ["reports"]},
    "Pro": {"family": "evm", **_PRO},
    "Pro on TRON": {"family": "tvm", **_PRO},
    "Team": {"family": "evm", "amount": "99", "trial_days": 14, "features": ["reports", "seats"]},
    "Weekly pass": {"family": "tvm", "amount": "2.50", "interval_unit": "week"},
    "Pro yearly": {"family": "evm", **_PRO, "amount": "299", "interval_unit": "year"},
}

# Customers are named by a word from each. The lengths share no factor, so no name repeats.
_TREES = ("Alder", "Birch", "Cedar", "Hazel", "Juniper", "Larch", "Maple", "Rowan", "Willow")
_TRADES = ("Analytics", "Design", "Games", "Labs", "Media", "Robotics", "Studio")


@dataclass(frozen=True)
class Story:
    """One customer. Days count from the start, and are among `STOPS`."""

    joins: int
    plan: str
    deeds: dict[int, str] = field(default_factory=dict)
    approves: bool = True


STORIES = (
    Story(0, "Pro", {96: "use"}),
    Story(0, "Starter on TRON"),
    Story(8, "Starter", {8: "drain"}),  # expires unpaid
    Story(8, "Pro on TRON", {16: "drain", 40: "fund", 96: "use"}),  # recovers
    Story(16, "Starter", {56: "unsubscribe"}),
    Story(16, "Team"),
    Story(24, "Pro on TRON", {92: "cancel"}),  # keeps access until its period ends
    Story(24, "Pro", {72: "pause"}),
    Story(24, "Pro"),
    Story(32, "Pro on TRON"),
    Story(32, "Starter"),
    Story(40, "Pro"),
    Story(40, "Pro yearly"),
    Story(48, "Pro"),
    Story(48, "Pro on TRON"),
    Story(56, "Starter", approves=False),  # its link lapses
    Story(56, "Pro on TRON"),
    Story(64, "Pro", {64: "drain"}),  # is past due today
    Story(64, "Weekly pass"),
    Story(68, "Starter"),
    Story(72, "Pro"),
    Story(76, "Team"),
    Story(80, "Pro on TRON"),
    Story(80, "Starter on TRON"),
    Story(84, "Pro"),
    Story(88, "Team"),  # is on trial today
    Story(92, "Pro on TRON"),
    Story(96, "Pro", {96: "use"}),
    Story(96, "Starter"),
    Story(96, "Pro", approves=False),  # has an open link today
)


def live_through(stack: Stack) -> Iterator[int]:
    """Run from `DAYS` ago until today, and yield each day as it is done."""
    shop = Shop(stack)
    product = shop.post(
        "/products", name="Sample product", for_sale=True, customer_can_change_plan=True
    )
    plans = {
        name: shop.create_plan(name=name, product_id=product["id"], **fields)
        for name, fields in PLANS.items()
    }
    subscriptions: dict[str, Json] = {}
    for earlier, day in pairwise((0, *STOPS)):
        stack.advance((day - earlier) * DAY)
        for number, story in enumerate(STORIES, 1):
            if story.joins == day:
                subscriptions[_wallet(number)] = _join(shop, number, story, plans[story.plan])
        shop.settle()
        for number, story in enumerate(STORIES, 1):
            if deed := story.deeds.get(day):
                wallet = _wallet(number)
                _act(shop, deed, subscriptions[wallet], PLANS[story.plan]["family"], wallet)
        yield day


def _name(number: int) -> str:
    return f"{_TREES[number % len(_TREES)]} {_TRADES[number % len(_TRADES)]}"


def _wallet(number: int) -> str:
    """Named after its customer, so that the controls show whose wallet they drain."""
    return _name(number).lower().replace(" ", "-")


def _join(shop: Shop, number: int, story: Story, plan: Json) -> Json:
    name, email = _name(number), f"billing@{_wallet(number)}.example"
    customer = shop.post("/customers", name=name, email=email, external_id=f"sample-{number}")
    subscription = shop.post("/subscriptions", plan_id=plan["id"], customer_id=customer["id"])
    if story.approves:
        shop.confirm(subscription["payment_url"], _wallet(number))
    return subscription


def _act(shop: Shop, deed: str, subscription: Json, family: str, wallet: str) -> None:
    match deed:
        case "drain" | "fund":
            shop.set_balance(family, wallet, "0" if deed == "drain" else "500")
        case "unsubscribe":
            shop.unsubscribe(subscription)
        case "use":
            shop.post(f"/subscriptions/{subscription['id']}/usage", quantity=240)
        case _:
            shop.post(f"/subscriptions/{subscription['id']}/{deed}")
