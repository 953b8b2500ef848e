"""A business of up to millions of subscriptions, with a year of history in every table.

Twenty sample customers live their stories in a small database, through the real rules and storage.
SQL then copies every row that is theirs, whatever its table, so a new table needs no work here.
"""

import itertools
import re
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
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
# These tables are most of the bytes, and no figure counts their rows. In each, only the newest
# copies have all their rows, and every other copy has its first.
THINNED = (tables.events, tables.deliveries, tables.attempts, tables.activity, tables.messages)
WHOLE_COPIES = 20_000

_ID = re.compile(r"\b([a-z]+_(?:\d{12}_)?)([0-9a-f]{26})\b")
_TIME = re.compile(r"(.*_)?(at|time|until|start|end|for|through|anchor|cycle|window)")
_NUMBERED = ("gateway_key", "gateway_id", "receipt_number")

Row = dict[str, Any]


def build(path: Path, count: int, now: int) -> None:
    """Copy `n` is the more recent the higher `n` is, by up to `SPREAD`."""
    with closing(Database.open(f"sqlite:///{path}")) as database:
        owners = samples.live(database, now)
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.row_factory = sqlite3.Row
        for pragma in ("journal_mode = OFF", "synchronous = OFF", "cache_size = -500000"):
            connection.execute(f"PRAGMA {pragma}")
        connection.execute("BEGIN")
        for table, rows in _take_samples(connection, owners).items():
            with _without_indexes(connection, table):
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


@contextmanager
def _without_indexes(connection: sqlite3.Connection, table: sa.Table) -> Iterator[None]:
    """Sorting once is far quicker than keeping them up row by row."""
    query = "SELECT name, sql FROM sqlite_master WHERE type = 'index' AND tbl_name = ? AND sql > ''"
    indexes = connection.execute(query, [table.name]).fetchall()
    for name, _ in indexes:
        connection.execute(f"DROP INDEX {name}")
    yield
    for _, sql in indexes:
        connection.execute(sql)


def _copy(connection: sqlite3.Connection, table: sa.Table, rows: list[Row], count: int) -> None:
    names = ", ".join(f'"{name}"' for name in rows[0])
    connection.execute(f"CREATE TEMP TABLE sample ({names}, PRIMARY KEY (_story, _row))")
    blanks = ", ".join(itertools.repeat("?", len(rows[0])))
    connection.executemany(f"INSERT INTO sample VALUES ({blanks})", [[*r.values()] for r in rows])
    common, last_row = len(samples.STORIES) - 1, str(2**62)
    if table in THINNED:
        first = "SELECT min(_row) FROM sample AS same WHERE same._story = story"
        last_row = f"CASE WHEN n < {count - WHOLE_COPIES} THEN ({first}) ELSE {last_row} END"
    connection.execute(
        f"""WITH RECURSIVE numbers (n) AS (
            SELECT 0 UNION ALL SELECT n + 1 FROM numbers WHERE n + 1 < {count}
        ), copies (n, story) AS (
            SELECT n, CASE n % {RARE} WHEN {common} THEN {common} ELSE n % {common} END FROM numbers
        )
        INSERT INTO {table.name} ({", ".join(f'"{column.name}"' for column in table.c)})
        SELECT {", ".join(_varied(column, rows, count) for column in table.c)}
        FROM copies CROSS JOIN sample ON _story = story AND _row <= {last_row}"""
    )
    connection.execute("DROP TABLE sample")


def _varied(column: sa.Column[Any], rows: list[Row], count: int) -> str:
    """The SQL for this column of copy `n`."""
    same, earlier = f'sample."{column.name}"', f"({count} - n) * {SPREAD} / {count}"
    if column.name in _NUMBERED or column is column.table.autoincrement_column:
        return f"n * 1000 + {same}"
    if isinstance(column.type, sa.BigInteger) and _TIME.fullmatch(column.name):
        return f"{same} - {earlier}"
    if not any(isinstance(row[column.name], str) and MARK in row[column.name] for row in rows):
        return same
    own = f"replace({same}, '{MARK}', printf('%08x', n))"
    if column is tables.activity.c.id:
        return f"printf('log_%012d', created_at - {earlier}) || substr({own}, 17)"
    return own
