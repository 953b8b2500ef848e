"""The dashboard's menu."""

from typing import NamedTuple

from merchant.web import guard


class Place(NamedTuple):
    endpoint: str  # a page marks it as current by setting `section` to this
    text: str


GROUPS = (
    (Place("overview", "Overview"), Place("needs_attention", "Needs attention")),
    (
        Place("payments", "Payments"),
        Place("subscriptions", "Subscriptions"),
        Place("customers", "Customers"),
        Place("mail", "Mail"),
    ),
    (Place("products", "Products"), Place("plans", "Plans")),
    (Place("developers", "Developers"), Place("staff", "Staff"), Place("log", "Log")),
)


def menu() -> list[list[Place]]:
    groups = [[place for place in group if offers(place.endpoint)] for group in GROUPS]
    return [group for group in groups if group]


def offers(endpoint: str) -> bool:
    """Whether this viewer may open the page."""
    return guard.may_open(f"pages.admin.{endpoint}")
