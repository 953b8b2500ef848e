"""Connections and transactions. A commit that has returned is on disk."""

import os
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, Self

import sqlalchemy as sa
from sqlalchemy.dialects import sqlite

from merchant.storage import acting, migrate
from merchant.storage.patience import BULK_SECONDS, waiting_at_most
from merchant.storage.transaction import Transaction
from paycycle.config import ConfigError

BUSY_SECONDS = 30


class Database:
    def __init__(self, url: str) -> None:
        self.is_sqlite = url.startswith("sqlite")
        try:
            self.engine = _sqlite_engine(url) if self.is_sqlite else _postgres().create_engine(url)
        except ImportError:
            raise ConfigError("PostgreSQL needs the extra: install paycycle[postgres]") from None
        except (sa.exc.ArgumentError, ValueError):
            raise ConfigError("MERCHANT_DATABASE_URL is not a valid database URL") from None
        # SQLite's own waiting is a sleep and retry, so this process's writers queue here instead.
        self._queue, self._writer = threading.Lock(), threading.Lock()

    @classmethod
    def open(cls, url: str) -> Self:
        """Connect and bring the schema up to date."""
        database = cls(url)
        try:
            with database.read() as tx:
                current = migrate.is_current(tx)
            if not current:
                with waiting_at_most(BULK_SECONDS), database.write() as tx:
                    migrate.upgrade(tx)
        except (sa.exc.DBAPIError, ConfigError) as error:
            database.close()
            raise ConfigError(f"MERCHANT_DATABASE_URL: {describe(error)}") from None
        return database

    def close(self) -> None:
        self.engine.dispose()

    @contextmanager
    def read(self) -> Iterator[Transaction]:
        """A consistent snapshot, which neither waits for a writer nor holds one up."""
        with self.engine.connect() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN")
            else:
                connection.execution_options(isolation_level="REPEATABLE READ")
            yield Transaction(connection)

    def first_row(self, query: sa.Select[*tuple[Any, ...]], **values: str) -> Sequence[Any] | None:
        """For a constant query of text columns, which is its own snapshot and needs no transaction.

        It is for calls so small that SQLAlchemy's own work would be a third of their cost.
        """
        if self.is_sqlite:
            # On an error it is asked again below, where errors get their usual types.
            with suppress(sqlite3.Error), closing(self.engine.raw_connection()) as raw:
                rows = raw.cursor().execute(_for_sqlite(query), values).fetchall()
                return rows[0] if rows else None
        with self.engine.connect() as connection:
            if not self.is_sqlite:
                connection.execution_options(isolation_level="AUTOCOMMIT")
            return connection.execute(query, values).first()

    @contextmanager
    def write(self, *, urgent: bool = False, incidental: bool = False) -> Iterator[Transaction]:
        """Make no network call inside it: on SQLite it holds the only write lock.

        An `urgent` one skips the queue, and waits only for the transaction in progress. An
        `incidental` one, such as counting a try, is not the change that a request is logged for.
        """
        with self._turn_to_write(urgent), self.engine.begin() as connection:
            if self.is_sqlite:
                # A deferred transaction that reads first fails at once if another has written.
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            else:
                _postgres().begin_writing(connection)
            tx = Transaction(connection)
            yield tx
            tx.flush()
            if not incidental and (log_change := acting.current().before_commit):
                log_change(tx)
                tx.flush()

    @contextmanager
    def _turn_to_write(self, urgent: bool) -> Iterator[None]:
        if not self.is_sqlite:
            yield
            return
        give_up_at = time.monotonic() + BUSY_SECONDS
        queue = nullcontext() if urgent else _held(self._queue, give_up_at)
        with queue, _held(self._writer, give_up_at):
            yield


def describe(error: Exception) -> str:
    """The driver's first line, without SQLAlchemy's copy of the statement."""
    return str(getattr(error, "orig", error)).strip().partition("\n")[0]


@contextmanager
def _held(lock: "threading.Lock", give_up_at: float) -> Iterator[None]:
    if not lock.acquire(timeout=max(give_up_at - time.monotonic(), 0)):
        raise sa.exc.OperationalError(None, None, sqlite3.OperationalError("database is locked"))
    try:
        yield
    finally:
        lock.release()


@cache
def _for_sqlite(query: sa.Select[*tuple[Any, ...]]) -> str:
    return str(query.compile(dialect=sqlite.dialect(paramstyle="named")))


def _sqlite_engine(url: str) -> sa.Engine:
    options = {"timeout": BUSY_SECONDS, "isolation_level": None}
    engine = sa.create_engine(
        url,
        connect_args=options,
        pool_size=16,
        max_overflow=-1,
        pool_use_lifo=True,  # the last one used still has its page cache
        hide_parameters=True,
    )
    sa.event.listen(engine, "do_connect", _create_privately)
    sa.event.listen(engine, "connect", _configure_sqlite)
    return engine


def _create_privately(_dialect: object, _record: object, args: Any, options: Any) -> None:
    """SQLite would let everyone read a new file. Its log and index then copy this one's mode."""
    if not options.get("uri"):
        with suppress(OSError):  # it exists, or SQLite is about to say why it cannot
            os.close(os.open(Path(args[0]).resolve(), os.O_CREAT | os.O_EXCL, 0o600))


def _configure_sqlite(connection: sqlite3.Connection, _: object) -> None:
    deadline = time.monotonic() + BUSY_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            break
        except sqlite3.OperationalError as error:
            # Switching a new file to WAL ignores the timeout when two processes do it at once.
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.05)
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA foreign_keys = ON")


def _postgres() -> Any:
    from merchant.storage import postgres  # its driver is an extra

    return postgres
