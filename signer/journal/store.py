"""The journal's file: opening it, writing to it, and knowing which copy of it this is.

Every start of the daemon begins a *run* with a random ID, and every commit raises that run's
sequence number. A caller that has kept both can later ask whether this file holds all that the
signer knew then. An older copy does not, however much has been written to it since.
"""

import fcntl
import secrets
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from sqlite_utils import Database

from paycycle.config import ConfigError
from signer.schema import KNOWN, migrations

BUSY_SECONDS = 5


class Mark(NamedTuple):
    run_id: str
    sequence: int


@contextmanager
def sole_signer(path: Path) -> Iterator[None]:
    """Keeps a second signer off the journal. The kernel lets go when the process dies."""
    try:
        file = Path(f"{path.resolve()}.lock").open("a")  # noqa: SIM115
    except OSError as error:
        raise ConfigError(f"cannot open the journal {path}: {error.strerror}") from None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ConfigError(f"another signer is using the journal {path}") from None
        yield


class Store:
    """Safe to share between threads. Nobody asks a node while holding `transaction()`.

    Without a path it is in memory, for commands that sign nothing: empty, or a `copy_of` a file.
    Opening the file itself would migrate it, perhaps under a signer of an earlier release.
    """

    def __init__(self, path: Path | None, copy_of: Path | None = None) -> None:
        self._lock = threading.RLock()
        self._path = path
        self.run = 0  # its number in this file, once begun
        self.mark: Mark | None = None
        self.failure: str | None = None  # why the last write failed
        self._tried_at = float("-inf")
        try:
            # Only when new: closing any descriptor of a file drops SQLite's locks on it.
            if path and not path.exists():
                path.touch(mode=0o600)  # whoever can read signed bytes can broadcast them
            self._opened = path.stat().st_ino if path else None
            self._db = sqlite3.connect(
                path or ":memory:", BUSY_SECONDS, isolation_level=None, check_same_thread=False
            )
        except (OSError, sqlite3.Error) as error:
            raise ConfigError(f"cannot open the journal {path}: {error}") from None
        try:
            if copy_of:
                self._copy(copy_of)
            self._migrate()
        except BaseException:
            self._db.close()
            raise
        self._db.row_factory = sqlite3.Row

    def _copy(self, path: Path) -> None:
        try:
            with closing(sqlite3.connect(path, BUSY_SECONDS)) as source:
                source.backup(self._db)
        except sqlite3.Error as error:
            raise ConfigError(f"cannot open the journal {path}: {error}") from None

    def _migrate(self) -> None:
        try:
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA synchronous = FULL")
            database = Database(self._db, execute_plugins=False)
            migrations.apply(database)
            applied = {each.name for each in migrations.applied(database)}
        except sqlite3.Error as error:
            raise ConfigError(f"cannot open the journal {self._path}: {error}") from None
        if applied - KNOWN:
            message = f"the journal {self._path} was written by a newer version of the signer"
            raise ConfigError(message)

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def begin_run(self) -> None:
        try:
            with self.transaction():
                [[self.run]] = self._run(
                    "INSERT INTO runs (id, sequence, seen_at) VALUES (?, 0, 0) RETURNING number",
                    secrets.token_hex(16),
                )
        except sqlite3.Error as error:
            raise ConfigError(f"cannot write to the journal {self._path}: {error}") from None

    def run_that_reached(self, mark: Mark) -> int | None:
        """The number of the mark's run, if this file holds everything up to the mark."""
        rows = self._run("SELECT number FROM runs WHERE id = ? AND sequence >= ?", *mark)
        return int(rows[0][0]) if rows else None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._lock:
            if self._db.in_transaction:
                yield
                return
            try:
                self._require_file()
                self._db.execute("BEGIN IMMEDIATE")
                with self._db:
                    yield
                    marks = self._run(
                        "UPDATE runs SET sequence = sequence + 1, seen_at = ? WHERE number = ?"
                        " RETURNING id, sequence",
                        time.time(),
                        self.run,
                    )
            except sqlite3.DatabaseError as error:
                self.failure, self._tried_at = str(error), time.monotonic()
                raise
            self.mark = Mark(*marks[0]) if marks else None
            self.failure, self._tried_at = None, time.monotonic()

    def write_problem(self, max_age: float) -> str | None:
        """Why the journal cannot be written to. It tries, unless a write was tried just now."""
        if time.monotonic() - self._tried_at > max_age:
            try:
                with self.transaction():
                    pass
            except sqlite3.DatabaseError as error:
                return str(error)
        return self.failure

    def _require_file(self) -> None:
        """SQLite would go on writing to a file that has no name any more, and lose it all."""
        try:
            same = self._path is None or self._path.stat().st_ino == self._opened
        except OSError:
            same = False
        if not same:
            raise sqlite3.OperationalError("its file has been removed or replaced")

    def _run(self, sql: str, *parameters: object) -> list[Any]:
        with self._lock:
            return self._db.execute(sql, parameters).fetchall()

    def _write(self, sql: str, *parameters: object) -> list[Any]:
        with self.transaction():
            return self._run(sql, *parameters)
