"""Moving from SQLite to PostgreSQL."""

from contextlib import closing

from pydantic import TypeAdapter, ValidationError

from merchant.ops import databases
from merchant.ops.errors import OpsError
from merchant.settings import DatabaseUrl
from merchant.storage import controls
from merchant.storage.database import Database
from paycycle.config import ConfigError

MOVED = "this database was moved to PostgreSQL, and billing from both would charge twice"


def move(source_url: str, target_url: str, now: int) -> dict[str, int]:
    """All or nothing. Returns each table's verified count, and leaves the source on hold."""
    path = databases.sqlite_path(source_url)
    if path is None:
        raise OpsError("MERCHANT_DATABASE_URL must still name the SQLite database")
    databases.require_existing(source_url)
    databases.require_unused(path)
    # The source commits first, so that no failure leaves two databases that both bill.
    with (
        closing(_open_target(target_url)) as target,
        closing(Database.open(source_url)) as source,
        target.write() as writing,
        source.write() as reading,
    ):
        counts = databases.copy(reading, writing)
        controls.hold_billing(reading, MOVED, now)
    return counts


def _open_target(url: str) -> Database:
    try:
        url = TypeAdapter(DatabaseUrl).validate_python(url.strip())
    except ValidationError:
        url = ""
    if not url.startswith("postgresql"):
        raise OpsError("the target must be postgresql://USER:PASSWORD@HOST/NAME")
    try:
        return Database.open(url)
    except ConfigError as error:
        raise OpsError(str(error).replace("MERCHANT_DATABASE_URL", "the target")) from None
