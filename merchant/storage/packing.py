"""Passing many rows to or from the database in one step.

Python's SQLite driver gives up the interpreter's lock for every value that it reads and every row
that it writes. With other threads waiting for that lock, this costs more than the query does. So
records are read as one JSON text, and written by one statement with many rows.
"""

import json
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from sys import intern
from typing import Any, TypeVar

import sqlalchemy as sa
from sqlalchemy.dialects import sqlite
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler

from merchant.storage.tables import TABLE_OF

R = TypeVar("R")
Converter = Callable[[Any], Any]
Statement = tuple[str, tuple[Any, ...]]

MOST_PARAMETERS = 32_766  # SQLite's limit for one statement
_SQLITE = sqlite.dialect(dbapi=sqlite3)

# Interned, because only then does Python match keyword arguments by identity, which is quick.
COLUMNS = {kind: [intern(str(each.name)) for each in table.c] for kind, table in TABLE_OF.items()}


class _Packed(sa.sql.functions.FunctionElement[str]):
    type = sa.Text()
    inherit_cache = True


@compiles(_Packed, "sqlite")
def _for_sqlite(element: _Packed, compiler: SQLCompiler, **options: Any) -> str:
    return f"json_group_array(json_array({compiler.process(element.clauses, **options)}))"


@compiles(_Packed, "postgresql")
def _for_postgres(element: _Packed, compiler: SQLCompiler, **options: Any) -> str:
    columns = compiler.process(element.clauses, **options)
    return f"coalesce(json_agg(json_build_array({columns}))::text, '[]')"


@cache
def can_pack(table: sa.Table) -> bool:
    """JSON has no bytes, and SQLite rounds a float that it writes there."""
    return not any(isinstance(each.type, sa.LargeBinary | sa.Float) for each in table.c)


def select(table: sa.Table) -> sa.Select[str]:
    """It gives one value, which holds all the rows that it finds, for `unpack`."""
    assert can_pack(table)
    return sa.select(_Packed(*table.c))


def select_in(table: sa.Table, column: str, values: Iterable[Any], null: str | None) -> Statement:
    """For SQLite: `select` where `column` is among `values`, and the column `null` is empty."""
    write = table.c[column].type.bind_processor(_SQLITE)
    given = tuple(map(write, values) if write else values)
    among = f'{_select_text(table)} WHERE {table.name}."{column}" IN ({",".join("?" * len(given))})'
    return f'{among} AND {table.name}."{null}" IS NULL' if null else among, given


@cache
def _select_text(table: sa.Table) -> str:
    return str(select(table).compile(dialect=_SQLITE))


def unpack(kind: type[R], packed: str) -> list[R]:
    """In no particular order."""
    names, readers, records = COLUMNS[kind], _readers(TABLE_OF[kind]), []
    for row in json.loads(packed):
        for index, read in readers:
            if row[index] is not None:
                row[index] = read(row[index])
        records.append(kind(**dict(zip(names, row, strict=True))))
    return records


def inserts(table: sa.Table, rows: Sequence[Sequence[Any]]) -> Iterator[Statement]:
    """For SQLite. Each row has a value for every column."""
    names = tuple(table.c.keys())
    columns = ", ".join(f'"{name}"' for name in names)
    for values, parameters in _values(table, names, rows):
        yield f"INSERT INTO {table.name} ({columns}) {values}", parameters


def updates(
    table: sa.Table, names: Sequence[str], rows: Sequence[Sequence[Any]]
) -> Iterator[Statement]:
    """For SQLite. Each row has an ID, and then a value for each of `names`."""
    changes = ", ".join(f'"{name}" = given.column{n}' for n, name in enumerate(names, 2))
    for values, parameters in _values(table, ("id", *names), rows):
        source = f"FROM ({values}) AS given WHERE {table.name}.id = given.column1"
        yield f"UPDATE {table.name} SET {changes} {source}", parameters


def _values(
    table: sa.Table, names: tuple[str, ...], rows: Sequence[Sequence[Any]]
) -> Iterator[Statement]:
    width, most = len(names), MOST_PARAMETERS // len(names)
    marks = f"({','.join('?' * width)})"
    for start in range(0, len(rows), most):
        some = rows[start : start + most]
        parameters = [value for row in some for value in row]
        for index, write in _writers(table, names):
            parameters[index::width] = map(write, parameters[index::width])
        yield f"VALUES {','.join([marks] * len(some))}", tuple(parameters)


@cache
def _readers(table: sa.Table) -> list[tuple[int, Converter]]:
    found = (each.type.result_processor(_SQLITE, None) for each in table.c)
    return [(index, read) for index, read in enumerate(found) if read]


@cache
def _writers(table: sa.Table, names: tuple[str, ...]) -> list[tuple[int, Converter]]:
    found = (table.c[name].type.bind_processor(_SQLITE) for name in names)
    return [(index, write) for index, write in enumerate(found) if write]
