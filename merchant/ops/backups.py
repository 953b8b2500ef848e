"""Backups. Each is one SQLite file that carries its own billing hold."""

import shutil
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

from merchant.context import Context
from merchant.ops import databases, recovery
from merchant.ops.errors import OpsError
from merchant.ops.files import new_file
from merchant.storage import alerts
from merchant.storage.database import BUSY_SECONDS, Database


def back_up(context: Context, path: Path) -> None:
    """One snapshot, taken without holding up a writer."""
    live = databases.sqlite_path(context.settings.merchant_database_url)
    now = context.clock.now()
    with new_file(path) as draft:
        if live:
            _snapshot(live, draft)
        else:
            with (
                closing(databases.open_sqlite(draft)) as copy,
                copy.write() as writing,
                context.database.read() as reading,
            ):
                databases.copy(reading, writing)
        _seal(draft, now)


def restore(backup: Path, url: str, now: int, last_receipt: int | None = None) -> Path | None:
    """Put a backup in place. Returns where the SQLite database that it replaces was kept."""
    live = databases.sqlite_path(url)
    if not backup.is_file():
        raise OpsError(f"there is no file {backup}")
    if live and live.exists():
        if live.samefile(backup):
            raise OpsError(f"{backup} is the database itself")
        databases.require_unused(live)
    # Worked on as a copy: it may need migrating, and the backup must stay as it is.
    with tempfile.TemporaryDirectory(prefix="paycycle-") as folder:
        copy = Path(folder, "copy.db")
        _snapshot(backup, copy)
        _seal(copy, now, last_receipt)
        if live:
            return _replace(live, copy)
        with (
            closing(databases.open_sqlite(copy)) as source,
            closing(Database.open(url)) as target,
            source.read() as reading,
            target.write() as writing,
        ):
            databases.copy(reading, writing)
    return None


def _snapshot(source: Path, target: Path) -> None:
    address = f"{source.absolute().as_uri()}?mode=ro"
    try:
        with closing(sqlite3.connect(address, uri=True, timeout=BUSY_SECONDS)) as connection:
            ours = "SELECT count(*) FROM sqlite_master WHERE name IN ('authorizations', 'intents')"
            if connection.execute(ours).fetchone() != (2,):
                raise OpsError(f"{source} is not a database of paycycle-merchant")
            connection.execute("VACUUM INTO ?", [str(target)])
    except sqlite3.Error as error:
        raise OpsError(f"cannot copy {source}: {error}") from None


def _seal(path: Path, now: int, last_receipt: int | None = None) -> None:
    """Put the hold inside the file, so that it is there however the file is restored."""
    # The hold's alert is about the copy. In the log it would read as if billing had stopped.
    alerts.log.disabled = True
    try:
        with closing(databases.open_sqlite(path)) as database, database.write() as tx:
            recovery.mark_restored(tx, now, last_receipt)
    finally:
        alerts.log.disabled = False
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA journal_mode = DELETE")
        (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise OpsError(f"the copy is damaged: {verdict}")


def _replace(live: Path, copy: Path) -> Path | None:
    kept = live.with_name(f"{live.name}.replaced-{time.time_ns() // 1_000_000}")
    staged = live.with_name(f"{kept.name}.next")
    with new_file(staged) as draft:
        shutil.copyfile(copy, draft)
    # A log left by a crash must go with its database, or SQLite would apply it to the backup.
    for suffix in ("", "-wal", "-shm"):
        if (part := Path(f"{live}{suffix}")).exists():
            part.rename(f"{kept}{suffix}")
    staged.rename(live)
    return kept if kept.exists() else None
