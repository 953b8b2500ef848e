"""The dashboard's menu."""

from typing import NamedTuple

from flask import current_app


class Place(NamedTuple):
    endpoint: str  # a page marks it as current by setting `section` to this
    text: str


GROUPS = (
    (Place("overview", "Overview"), Place("needs_attention", "Needs attention")),
    (
        Place("payments", "Payments"),
        Place("subscriptions", "Subscriptions"),
        Place("customers", "Customers"),
    ),
    (Place("products", "Products"), Place("plans", "Plans")),
    (Place("developers", "Developers"), Place("staff", "Staff"), Place("log", "Log")),
)


def menu() -> list[list[Place]]:
    groups = [[place for place in group if _is_offered(place)] for group in GROUPS]
    return [group for group in groups if group]


def _is_offered(place: Place) -> bool:
    return f"pages.admin.{place.endpoint}" in current_app.view_functions
