"""Finding a database without creating it, and copying one into another."""

import hashlib
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from merchant.ops.errors import OpsError
from merchant.storage import tables
from merchant.storage.database import Database
from merchant.storage.patience import BULK_SECONDS, waiting_at_most
from merchant.storage.transaction import Transaction

ROWS_AT_A_TIME = 2000
# A service that has only been started once has rows in these, and nothing worth keeping.
_HOUSEKEEPING = (tables.controls, tables.jobs)


def sqlite_path(url: str) -> Path | None:
    return Path(sa.make_url(url).database or "") if url.startswith("sqlite") else None


def open_sqlite(path: Path) -> Database:
    return Database.open(sa.URL.create("sqlite", database=str(path)).render_as_string())


def require_existing(url: str) -> None:
    """Run from the wrong folder, a command must not succeed on a new, empty database."""
    path = sqlite_path(url)
    if path and not path.is_file():
        raise OpsError(
            f"there is no database at {path.absolute()};"
            " check MERCHANT_DATABASE_URL and the working directory"
        )


def require_unused(path: Path) -> None:
    """Every connection to a database in WAL mode holds a shared lock for as long as it is open."""
    with closing(sqlite3.connect(path, timeout=0, isolation_level=None)) as connection:
        try:
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.DatabaseError as error:
            # Any other error means a damaged file, which is what a restore is for.
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise OpsError(f"{path} is in use; stop `serve` and `worker` first") from None


@waiting_at_most(BULK_SECONDS)
def copy(source: Transaction, target: Transaction) -> dict[str, int]:
    """Fill an empty database, read it back to compare, and return each table's count."""
    _claim_empty(target)
    counts = {}
    for table in tables.metadata.sorted_tables:
        count = checksum = 0
        for rows in _chunks(source, table):
            target.execute(table.insert(), [row._asdict() for row in rows])
            count, checksum = count + len(rows), checksum + _checksum(rows)
        if (arrived := target.count(table)) != count:
            raise OpsError(f"{table.name}: {count} rows were read, but {arrived} arrived")
        if sum(map(_checksum, _chunks(target, table))) != checksum:
            raise OpsError(f"{table.name}: the rows that arrived differ from those that were read")
        _continue_sequence(target, table)
        counts[table.name] = count
    return counts


def _claim_empty(target: Transaction) -> None:
    everything = tables.metadata.sorted_tables
    if target.is_postgres:
        target.execute(sa.text(f"LOCK {', '.join(each.name for each in everything)}"))
    # The log goes last, since any other table tells the operator more about what is there.
    for table in sorted(everything, key=lambda each: each is tables.activity):
        if table in _HOUSEKEEPING:
            target.execute(table.delete())
        elif count := target.count(table):
            raise OpsError(
                f"the target database is not empty ({table.name}: {count}); create a new one"
            )


def _chunks(tx: Transaction, table: sa.Table) -> Iterator[Sequence[Any]]:
    with tx.execute(sa.select(table).execution_options(yield_per=ROWS_AT_A_TIME)) as result:
        yield from result.partitions()


def _checksum(rows: Iterable[Any]) -> int:
    """A sum, because the two databases return rows in different orders."""
    digests = (hashlib.blake2b(ascii(tuple(row)).encode(), digest_size=16) for row in rows)
    return sum(int.from_bytes(digest.digest()) for digest in digests)


def _continue_sequence(target: Transaction, table: sa.Table) -> None:
    """Rows inserted with their IDs leave PostgreSQL's counter at 1."""
    column = table.autoincrement_column
    if target.is_postgres and column is not None:
        sequence = sa.func.pg_get_serial_sequence(table.name, column.name)
        following = sa.func.coalesce(sa.func.max(column), 0) + 1
        target.execute(sa.select(sa.func.setval(sequence, following, False)))
