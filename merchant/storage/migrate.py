"""Bringing a database up to the current schema. Revisions are the numbers in their file names."""

from pathlib import Path

import sqlalchemy as sa

from merchant.storage.transaction import Transaction
from paycycle.config import ConfigError

MIGRATIONS = Path(__file__).with_name("migrations")
REVISIONS = sorted(path.name[:4] for path in MIGRATIONS.glob("versions/[0-9]*.py"))
_ADVISORY_LOCK = int.from_bytes(b"paycycle")


def is_current(tx: Transaction) -> bool:
    if not sa.inspect(tx.connection).has_table("alembic_version"):
        return False
    revision = tx.execute(sa.text("SELECT version_num FROM alembic_version")).scalar()
    if revision is not None and revision not in REVISIONS:
        raise ConfigError(f"the database is at revision {revision}, from a newer Paycycle")
    return revision == REVISIONS[-1]


def upgrade(tx: Transaction, revision: str = "head") -> None:
    """Of several processes that start together, one migrates and the others find it done."""
    # Imported here: it takes a quarter of a second, and most starts have nothing to migrate.
    from alembic import command
    from alembic.config import Config

    if tx.is_postgres:
        tx.execute(sa.select(sa.func.pg_advisory_xact_lock(_ADVISORY_LOCK)))
    config = Config(attributes={"connection": tx.connection})
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    command.upgrade(config, revision)
