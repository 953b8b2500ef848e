"""A business of up to millions of subscriptions, with a year of history in every table.

Twenty sample customers live their stories in a small database, through the real rules and storage.
SQL then copies every row that is theirs, whatever its table, so a new table needs no work here.
"""

import itertools
import re
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from merchant.rules.calendar import DAY
from merchant.storage import controls, tables, tallies
from merchant.storage.database import Database
from scripts.benchmarks import samples
from scripts.benchmarks.population import MARK

SPREAD = 24 * DAY
# The last sample stands for one copy in this many, so that some filters find next to nothing.
RARE = 10_000
# Events are most of the bytes, and no page reads those of all. Older copies get theirs emptied.
WITH_WHOLE_EVENTS = 20_000

_ID = re.compile(r"\b([a-z]+_)([0-9a-f]{26})\b")
_TIME = re.compile(r"(.*_)?(at|time|until|start|end|for|through|anchor|cycle|window)")
_NUMBERED = ("gateway_key", "gateway_id", "receipt_number")

Row = dict[str, Any]


def build(path: Path, count: int, now: int) -> None:
    """Copy `n` is the more recent the higher `n` is, by up to `SPREAD`."""
    with closing(Database.open(f"sqlite:///{path}")) as database:
        owners = samples.live(database, now)
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.row_factory = sqlite3.Row
        for pragma in ("journal_mode = OFF", "synchronous = OFF", "cache_size = -1000000"):
            connection.execute(f"PRAGMA {pragma}")
        connection.execute("BEGIN")
        for table, rows in _take_samples(connection, owners).items():
            _copy(connection, table, rows, count)
        connection.execute("COMMIT")


def take_tallies(path: Path, now: int) -> None:
    """As the worker does every hour."""
    with closing(Database.open(f"sqlite:///{path}")) as database, database.write() as tx:
        for rows in tallies.ALL:
            controls.put(tx, rows.control, tallies.take(tx, rows, now, lambda: None))


def _take_samples(
    connection: sqlite3.Connection, owners: dict[str, int]
) -> dict[sa.Table, list[Row]]:
    """Remove the rows whose IDs were made during a story. Each comes with that story's number."""
    renamed = {id: f"{MARK}{n:018x}" for n, id in enumerate(sorted(owners))}

    def marked(value: object) -> object:
        if not isinstance(value, str):
            return value
        return _ID.sub(lambda id: id[1] + renamed.get(id[2], id[2]), value)

    found = defaultdict(list)
    for table in tables.metadata.sorted_tables:
        for row in connection.execute(f"SELECT rowid AS _row, * FROM {table.name}").fetchall():
            story = next((owners[id] for id in _ids(row) if id in owners), None)
            if story is not None:
                values = {column.name: marked(row[column.name]) for column in table.c}
                found[table].append(values | {"_story": story, "_row": row["_row"]})
                connection.execute(f"DELETE FROM {table.name} WHERE rowid = ?", [row["_row"]])
    return found


def _ids(row: sqlite3.Row) -> Iterator[str]:
    return (id for value in row if isinstance(value, str) for _, id in _ID.findall(value))


def _copy(connection: sqlite3.Connection, table: sa.Table, rows: list[Row], count: int) -> None:
    names = ", ".join(f'"{name}"' for name in rows[0])
    connection.execute(f"CREATE TEMP TABLE sample ({names}, PRIMARY KEY (_story, _row))")
    blanks = ", ".join(itertools.repeat("?", len(rows[0])))
    connection.executemany(f"INSERT INTO sample VALUES ({blanks})", [[*r.values()] for r in rows])
    common = len(samples.STORIES) - 1
    connection.execute(
        f"""WITH RECURSIVE numbers (n) AS (
            SELECT 0 UNION ALL SELECT n + 1 FROM numbers WHERE n + 1 < {count}
        )
        INSERT INTO {table.name} ({", ".join(f'"{column.name}"' for column in table.c)})
        SELECT {", ".join(_varied(column, rows, count) for column in table.c)}
        FROM numbers CROSS JOIN sample
        ON _story = CASE n % {RARE} WHEN {common} THEN {common} ELSE n % {common} END"""
    )
    connection.execute("DROP TABLE sample")


def _varied(column: sa.Column[Any], rows: list[Row], count: int) -> str:
    """The SQL for this column of copy `n`."""
    same = f'sample."{column.name}"'
    if column.name in _NUMBERED or column is column.table.autoincrement_column:
        return f"n * 1000 + {same}"
    if isinstance(column.type, sa.BigInteger) and _TIME.fullmatch(column.name):
        return f"{same} - ({count} - n) * {SPREAD} / {count}"
    if not any(isinstance(row[column.name], str) and MARK in row[column.name] for row in rows):
        return same
    own = f"replace({same}, '{MARK}', printf('%08x', n))"
    if column is tables.events.c.body:
        return f"CASE WHEN n >= {count - WITH_WHOLE_EVENTS} THEN {own} ELSE '{{}}' END"
    return own
