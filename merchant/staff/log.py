"""Searching the log of who changed what, in a time that does not grow with it.

Each search is split into ranges of one index, which are read newest first and merged.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import sqlalchemy as sa

from merchant.rules.actors import Actor
from merchant.storage.activity import position
from merchant.storage.records import LogEntry
from merchant.storage.tables import activity
from merchant.storage.transaction import Condition, Transaction

_log = activity.c


@dataclass(frozen=True)
class Search:
    """An entry must match all that is given."""

    text: str | None = None  # an ID, or a part of an action's or an actor's name
    customer_ids: Collection[str] = ()  # those whom the text names
    actor: str | None = None
    action: str | None = None
    since: int | None = None
    until: int | None = None


@dataclass(frozen=True)
class Choices:
    """The actors and the actions that the log holds."""

    actors: dict[str, Actor]
    actions: list[str]


def choices(tx: Transaction) -> Choices:
    actors = {}
    for key in _distinct(tx, _log.actor):
        (entry,) = tx.find(LogEntry, _log.actor == key, order_by=[_log.action, _log.id], limit=1)
        actors[key] = entry.by
    return Choices(actors, _distinct(tx, _log.action))


def page(
    tx: Transaction,
    search: Search,
    known: Choices,
    size: int,
    *,
    before: str | None = None,
    after: str | None = None,
) -> tuple[list[LogEntry], bool]:
    """Entries, newest first, and whether there are more in the direction of reading."""
    found: set[str] = set()
    for id, where in _ranges(tx, search, known):
        where += [id >= position(search.since)] if search.since else []
        where += [id < position(search.until)] if search.until else []
        where += [id > after] if after else [id < before] if before else []
        query = sa.select(_log.id).where(*where).order_by(id if after else id.desc())
        found.update(tx.execute(query.limit(size + 1)).scalars())
    nearest = sorted(found, reverse=not after)
    entries = tx.find_in(LogEntry, "id", nearest[:size])
    return sorted(entries, key=lambda entry: entry.id, reverse=True), len(nearest) > size


def _ranges(
    tx: Transaction, search: Search, known: Choices
) -> Iterator[tuple[sa.ColumnElement[str], list[Condition]]]:
    """Each with the expression by which to order it."""
    actors = None if search.actor is None else [search.actor]
    actions = None if search.action is None else [search.action]
    if not search.text:
        yield from ((_log.id, where) for where in _by(tx, actors, actions))
        return
    words = _plain(search.text)
    named = [key for key, actor in known.actors.items() if _names(actor, search.text)]
    named = [key for key in named if search.actor in (None, key)]
    done = [each for each in actions or known.actions if words and words in _plain(each)]
    for where in chain(_by(tx, named, actions), _by(tx, actors, done) if done else ()):
        yield _log.id, where

    # These select few rows, so the planner is kept from walking a wider index in order.
    filters = [_unindexed(_log.actor) == each for each in actors or ()]
    filters += [_unindexed(_log.action) == each for each in actions or ()]
    yield _unindexed(_log.id), [_log.object_id == search.text, _log.customer_id.is_(None), *filters]
    if search.customer_ids:
        theirs = [_log.customer_id.in_(search.customer_ids), *filters]
        if search.text.startswith("sub_"):
            theirs.append(_log.subscription_id == search.text)
        yield _unindexed(_log.id), theirs


def _by(
    tx: Transaction, actors: list[str] | None, actions: list[str] | None
) -> Iterator[list[Condition]]:
    """None stands for any."""
    if actors is None:
        yield from [[]] if actions is None else ([_log.action == each] for each in actions)
    for actor in actors or ():
        for action in actions or _distinct(tx, _log.action, _log.actor == actor):
            yield [_log.actor == actor, _log.action == action]


def _distinct(tx: Transaction, column: sa.ColumnElement[Any], *where: Condition) -> list[str]:
    """By hopping along the index, where `SELECT DISTINCT` would read all of it."""
    first = sa.select(column).where(*where).order_by(column).limit(1)
    seen = sa.select(first.scalar_subquery().label("value")).cte("seen", recursive=True)
    following = first.where(column > seen.c.value).correlate(seen).scalar_subquery()
    seen = seen.union_all(sa.select(following).select_from(seen).where(seen.c.value.is_not(None)))
    return list(filter(None, tx.execute(sa.select(seen.c.value)).scalars()))


def _names(actor: Actor, text: str) -> bool:
    return text == actor.id or (len(text) > 1 and text.casefold() in actor.label.casefold())


def _plain(text: str) -> str:
    return " ".join(text.casefold().replace(".", " ").replace("_", " ").split())


def _unindexed(column: sa.ColumnElement[str]) -> sa.ColumnElement[str]:
    return column.concat("")
