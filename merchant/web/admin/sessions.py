"""Sessions and the count of sign-in tries. They are in the database, so they hold across hosts."""

import hmac
import ipaddress
import secrets
import time
from contextlib import suppress

import sqlalchemy as sa

from merchant.context import Context
from merchant.rules.calendar import HOUR
from merchant.storage.tables import sessions, sign_in_tries
from merchant.storage.transaction import Transaction
from merchant.vault import derive_key
from paycycle.xpay import same_secret

SESSION_SECONDS = 12 * HOUR
WINDOW_SECONDS = 15 * 60
TRIES_PER_SOURCE = 5
TRIES_BY_STRANGERS = 100


class Throttled(Exception):
    def __init__(self, seconds: int) -> None:
        super().__init__(f"wait {seconds} seconds")
        self.seconds = seconds


class Sessions:
    def __init__(self, context: Context) -> None:
        settings, self._database = context.settings, context.database
        self._password = settings.merchant_admin_password or settings.merchant_api_token
        # With the password in the key, changing it ends every session.
        self._key = derive_key(settings.merchant_secret_key + self._password, "dashboard sessions")

    def sign_in(self, password: str, address: str, device: str) -> str | None:
        """A new session's token, or None if the password is wrong.

        A browser that has signed in before has tries of its own, so that strangers cannot lock the
        operator out, even where a proxy gives everyone one address.
        """
        limits = {f"address {_network_of(address)}": TRIES_PER_SOURCE, "all": TRIES_BY_STRANGERS}
        name = device.partition(".")[0]
        if same_secret(device, self._device(name)):
            limits = {f"device {name}": TRIES_PER_SOURCE}
        now = int(time.time())
        with self._database.write() as tx:
            for source, limit in limits.items():
                _use_a_try(tx, source, limit, now)
            if not same_secret(password, self._password):
                return None
            token = secrets.token_urlsafe(32)
            tx.execute(sign_in_tries.delete().where(sign_in_tries.c.id == next(iter(limits))))
            row = {"id": self._digest("session", token), "expires_at": now + SESSION_SECONDS}
            tx.execute(sessions.insert(), row)
        with self._database.write() as tx:
            for table in (sessions, sign_in_tries):
                tx.execute(table.delete().where(table.c.expires_at <= now))
        return token

    def is_open(self, token: str) -> bool:
        this = sessions.c.id == self._digest("session", token)
        with self._database.read() as tx:
            return tx.count(sessions, this, sessions.c.expires_at > int(time.time())) > 0

    def sign_out(self, token: str) -> None:
        with self._database.write() as tx:
            tx.execute(sessions.delete().where(sessions.c.id == self._digest("session", token)))

    def csrf_token(self, cookie: str) -> str:
        return self._digest("csrf", cookie)

    def new_device(self) -> str:
        return self._device(secrets.token_hex(16))

    def _device(self, name: str) -> str:
        return f"{name}.{self._digest('device', name)}"

    def _digest(self, purpose: str, text: str) -> str:
        return hmac.digest(self._key, f"{purpose} {text}".encode(errors="replace"), "sha256").hex()


def _use_a_try(tx: Transaction, source: str, limit: int, now: int) -> None:
    """The update locks the row, so that guesses sent together are counted one by one."""
    columns, fresh = sign_in_tries.c, now + WINDOW_SECONDS
    lapsed = columns.expires_at <= now
    count = (
        sign_in_tries.update()
        .where(columns.id == source)
        .values(
            tries=sa.case((lapsed, 1), else_=columns.tries + 1),
            expires_at=sa.case((lapsed, fresh), else_=columns.expires_at),
        )
        .returning(columns.tries, columns.expires_at)
    )
    while not (row := tx.execute(count).first()):
        tx.insert_if_absent(sign_in_tries, {"id": source, "tries": 0, "expires_at": fresh})
    if row.tries > limit:
        raise Throttled(row.expires_at - now)


def _network_of(address: str) -> str:
    """One IPv6 subscriber holds a whole /64."""
    with suppress(ValueError):
        parsed = ipaddress.IPv6Address(address)
        return str(parsed.ipv4_mapped or ipaddress.IPv6Network((int(parsed), 64), strict=False))
    return address
