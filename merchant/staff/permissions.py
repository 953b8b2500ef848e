"""Who may call which route. The API and the dashboard both ask here, before any handler runs.

A route that says nothing is for readers if it is a GET, and for writers if it is anything else.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple, TypeVar

from werkzeug.exceptions import Forbidden

from merchant.rules.actors import Actor

Handler = TypeVar("Handler", bound=Callable[..., object])

READING_METHODS = ("GET", "HEAD", "OPTIONS")


class Role(IntEnum):
    """Each may do all that those before it may."""

    READ = 1
    WRITE = 2
    ADMIN = 3


class Viewer(NamedTuple):
    actor: Actor
    role: Role

    @property
    def may_act(self) -> bool:
        """Whether they may change things, and so also see the links that do."""
        return self.role >= Role.WRITE

    def may(self, method: str, handler: object) -> bool:
        return self.role >= needed(method, handler)


def needs(role: Role) -> Callable[[Handler], Handler]:
    """Set the role for all methods of a route. It goes under the route's own decorator."""

    def declare(handler: Handler) -> Handler:
        vars(handler)["needed_role"] = role
        return handler

    return declare


def needed(method: str, handler: object) -> Role:
    default = Role.READ if method in READING_METHODS else Role.WRITE
    return getattr(handler, "needed_role", default)


def require(viewer: Viewer, method: str, handler: object) -> None:
    if viewer.may(method, handler):
        return
    if viewer.actor.type == "staff":
        raise Forbidden("your account is read-only, and this needs an admin")
    if needed(method, handler) is Role.ADMIN:
        raise Forbidden("no API key may do this; use MERCHANT_API_TOKEN or the dashboard")
    raise Forbidden("this key may only read; use one with the scope `write`")
