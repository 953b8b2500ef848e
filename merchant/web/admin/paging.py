"""A list's query string, and its pages. These are found by ID, so the last is as quick as any."""

from dataclasses import dataclass
from typing import Any, Generic
from urllib.parse import urlencode

from flask import request
from pydantic import BaseModel

from merchant import inputs
from merchant.api import parsing
from merchant.storage.tables import TABLE_OF
from merchant.storage.transaction import Condition, R, Transaction

PAGE_SIZE = 25


class Position(inputs.Input):
    before: inputs.Name | None = None
    after: inputs.Name | None = None


@dataclass(frozen=True)
class Page(Generic[R]):
    rows: list[R]
    newer_url: str | None
    older_url: str | None


def given(model: type[BaseModel]) -> dict[str, str]:
    """The model's fields as the query string has them. A blank one counts as absent."""
    typed = {name: request.args.get(name, "").strip() for name in model.model_fields}
    return {name: text for name, text in typed.items() if text}


def query(model: type[parsing.Model]) -> parsing.Model:
    return parsing.parse(model, given(model))


def newest_first(
    tx: Transaction, kind: type[R], *where: Condition, size: int = PAGE_SIZE, home: str = ""
) -> Page[R]:
    """The page that the query string asks for. A list that also answers forms gives its `home`."""
    at, id = query(Position), TABLE_OF[kind].c.id
    if at.after:
        found = tx.find(kind, *where, id > at.after, order_by=[id], limit=size + 1)
        return linked(found[:size][::-1], len(found) > size, home)
    older = [id < at.before] if at.before else []
    found = tx.find(kind, *where, *older, order_by=[id.desc()], limit=size + 1)
    return linked(found[:size], len(found) > size, home)


def linked(rows: list[Any], has_more: bool, home: str = "") -> Page[Any]:
    """`has_more` is about the direction in which the reader is going. Links keep the filters."""
    at = query(Position)
    has_newer, has_older = (has_more, True) if at.after else (bool(at.before), has_more)
    return Page(
        rows,
        _url(home, after=rows[0].id) if rows and has_newer else None,
        _url(home, before=rows[-1].id) if rows and has_older else None,
    )


def _url(home: str, **position: str) -> str:
    dropped = (*Position.model_fields, "done")
    kept = {name: text for name, text in request.args.items() if text and name not in dropped}
    return f"{home or request.script_root + request.path}?{urlencode(kept | position)}"
