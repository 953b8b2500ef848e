"""Searching the log of who changed what, in a time that does not grow with it.

Each search is split into ranges of one index, which are read newest first and merged.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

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


class _Ranges(NamedTuple):
    order: sa.ColumnElement[str]
    where: list[Condition]
    each_of: Sequence[dict[str, str]] = ({},)  # the bound values, for each range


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
    for id, where, each_of in _ranges(tx, search, known):
        where += [id >= position(search.since)] if search.since else []
        where += [id < position(search.until)] if search.until else []
        where += [id > after] if after else [id < before] if before else []
        query = sa.select(_log.id).where(*where).order_by(id if after else id.desc())
        query = query.limit(size + 1)
        for values in each_of:
            found.update(tx.execute(query, values).scalars())
    nearest = sorted(found, reverse=not after)
    entries = tx.find_in(LogEntry, "id", nearest[:size])
    return sorted(entries, key=lambda entry: entry.id, reverse=True), len(nearest) > size


def _ranges(tx: Transaction, search: Search, known: Choices) -> Iterator[_Ranges]:
    actors = None if search.actor is None else [search.actor]
    actions = None if search.action is None else [search.action]
    if not search.text:
        yield _by(tx, actors, actions)
        return
    named = [key for key, actor in known.actors.items() if _names(actor, search.text)]
    yield _by(tx, [key for key in named if search.actor in (None, key)], actions)
    words = _plain(search.text)
    if done := [each for each in actions or known.actions if words and words in _plain(each)]:
        yield _by(tx, actors, done)

    # These select few rows, so the planner is kept from walking a wider index in order.
    filters = [_unindexed(_log.actor) == each for each in actors or ()]
    filters += [_unindexed(_log.action) == each for each in actions or ()]
    about = [_log.object_id == search.text, _log.customer_id.is_(None), *filters]
    yield _Ranges(_unindexed(_log.id), about)
    if search.customer_ids:
        theirs = [_log.customer_id.in_(search.customer_ids), *filters]
        if search.text.startswith("sub_"):
            theirs.append(_log.subscription_id == search.text)
        yield _Ranges(_unindexed(_log.id), theirs)


def _by(tx: Transaction, actors: list[str] | None, actions: list[str] | None) -> _Ranges:
    """None stands for any."""
    did, by = _log.action == sa.bindparam("action"), _log.actor == sa.bindparam("actor")
    if actors is not None:
        pairs = [
            {"actor": actor, "action": action}
            for actor in actors
            for action in actions or _distinct(tx, _log.action, _log.actor == actor)
        ]
        return _Ranges(_log.id, [by, did], pairs)
    if actions is not None:
        return _Ranges(_log.id, [did], [{"action": action} for action in actions])
    return _Ranges(_log.id, [])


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
