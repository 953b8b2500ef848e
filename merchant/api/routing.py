"""Declaring a route once, for Flask and for the OpenAPI document."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar, get_type_hints

from merchant import inputs
from merchant.context import Context
from merchant.resources import List, Resource
from merchant.storage.tables import TABLE_OF
from merchant.storage.transaction import Transaction

R = TypeVar("R")
V = TypeVar("V")
Handler = TypeVar("Handler", bound=Callable[..., Resource])


@dataclass
class Call:
    """One request. Its transaction ends only after the reply is stored for idempotent replay."""

    context: Context
    stack: ExitStack
    writes: bool
    status: int  # the route's first, unless the handler chooses another of them
    replay: Resource | None = None  # what a repeat is told, if the reply must not be stored

    @cached_property
    def now(self) -> int:
        return self.context.clock.now()

    @cached_property
    def tx(self) -> Transaction:
        """Begun on first use, so a handler makes its network calls before it touches this."""
        database = self.context.database
        return self.stack.enter_context(database.write() if self.writes else database.read())

    def page(
        self, kind: type[R], query: inputs.Paging, show: Callable[[list[R]], list[V]], **scope: str
    ) -> List[V]:
        """One page of records, newest first."""
        columns = TABLE_OF[kind].c
        filters = query.model_dump(exclude={"limit", "starting_after"}, exclude_none=True) | scope
        where = [columns[name] == value for name, value in filters.items()]
        if query.starting_after:
            where.append(columns.id < query.starting_after)
        found = self.tx.find(kind, *where, order_by=[columns.id.desc()], limit=query.limit + 1)
        return List(data=show(found[: query.limit]), has_more=len(found) > query.limit)


@dataclass(frozen=True)
class Route:
    """The handler's annotations name the models of its `body`, its `query` and its reply."""

    method: str
    path: str
    statuses: tuple[int, ...]
    handler: Callable[..., Resource]

    @cached_property
    def models(self) -> dict[str, Any]:
        return get_type_hints(self.handler)


@dataclass
class Router:
    tag: str
    routes: list[Route] = field(default_factory=list)

    def __call__(self, method: str, path: str, *statuses: int) -> Callable[[Handler], Handler]:
        def register(handler: Handler) -> Handler:
            self.routes.append(Route(method, f"/v1{path}", statuses or (200,), handler))
            return handler

        return register
