"""Named API keys. Only a hash of each secret is stored, and every request looks it up afresh."""

import hashlib
import logging
import secrets
import time
from typing import Annotated, Literal

import sqlalchemy as sa
from pydantic import AfterValidator, Field

from merchant import inputs
from merchant.rules.actors import Actor
from merchant.rules.errors import NotAllowed, NotFound
from merchant.rules.ids import new_id
from merchant.staff.permissions import Role, Viewer
from merchant.storage import activity
from merchant.storage.database import Database, describe
from merchant.storage.records import ApiKey
from merchant.storage.tables import api_keys
from merchant.storage.transaction import Transaction

log = logging.getLogger(__name__)

PREFIX = "pck_"
MOST_LIVE_KEYS = 100
USE_NOTED_EVERY = 60

_ROLES = {"read": Role.READ, "write": Role.WRITE}
_BY_SECRET = sa.select(api_keys.c.id, api_keys.c.name, api_keys.c.scope).where(
    api_keys.c.secret_hash == sa.bindparam("hash"), api_keys.c.revoked_at.is_(None)
)


def _visible(name: str) -> str:
    if not name.strip():
        raise ValueError("is required")
    return name


class NewApiKey(inputs.Input):
    name: Annotated[inputs.Name, AfterValidator(_visible)] = Field(
        description="What uses it. Events and the log show this name"
    )
    scope: Literal["read", "write"] = Field(
        description="A `read` key changes nothing, and sees no link that acts for a payer"
    )


def create(tx: Transaction, new: NewApiKey, now: int) -> tuple[ApiKey, str]:
    """The key, and its secret, which cannot be had again."""
    if tx.count(api_keys, api_keys.c.revoked_at.is_(None)) >= MOST_LIVE_KEYS:
        message = f"there may be {MOST_LIVE_KEYS} keys at most; revoke one first"
        raise NotAllowed("too_many_keys", message)
    secret = PREFIX + secrets.token_hex(32)
    key = ApiKey(
        id=new_id("key"), **dict(new), secret_hash=_hash(secret), last4=secret[-4:], created_at=now
    )
    tx.add(key)
    activity.record(tx, now, "api_key.created", key.id, f"{key.name}, {key.scope}")
    return key, secret


def require(tx: Transaction, id: str, *, lock: bool = False) -> ApiKey:
    if key := tx.get(ApiKey, id, lock=lock):
        return key
    raise NotFound("API key")


def revoke(tx: Transaction, id: str, now: int) -> ApiKey:
    key = require(tx, id, lock=True)
    if key.revoked_at is None:
        key.revoked_at = now
        activity.record(tx, now, "api_key.revoked", key.id, key.name)
    return key


def holder(database: Database, secret: str) -> Viewer | None:
    if not (row := database.first_row(_BY_SECRET, hash=_hash(secret))):
        return None
    id, name, scope = row
    return Viewer(Actor("api_key", id, name), _ROLES[scope])


def _hash(secret: str) -> str:
    """A quick hash is enough: unlike a password, 256 random bits cannot be guessed."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


class UseNotes:
    """Keeps `last_used_at` to within a minute, which tells when a key is safe to revoke."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._next_at: dict[str, float] = {}

    def is_due(self, id: str) -> bool:
        if due := self._next_at.get(id, 0) <= time.monotonic():
            self._next_at[id] = time.monotonic() + USE_NOTED_EVERY
        return due

    def write(self, id: str, now: int) -> None:
        try:
            with self._database.write(urgent=True) as tx:
                tx.execute(api_keys.update().where(api_keys.c.id == id).values(last_used_at=now))
        except sa.exc.DBAPIError as error:
            log.warning("could not note the use of %s: %s", id, describe(error))
