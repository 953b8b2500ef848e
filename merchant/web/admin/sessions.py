"""Sessions and the count of sign-in tries. They are in the database, so they hold across hosts."""

import hmac
import secrets
import time

import sqlalchemy as sa

from merchant.context import Context
from merchant.rules.actors import SHARED_PASSWORD
from merchant.rules.calendar import HOUR
from merchant.staff import members
from merchant.staff.permissions import Role, Viewer
from merchant.storage.records import Member
from merchant.storage.tables import sessions, sign_in_tries
from merchant.storage.throttle import use_a_try
from merchant.vault import derive_key
from merchant.web.visitors import network_of
from paycycle.xpay import same_secret

SESSION_SECONDS = 12 * HOUR
WINDOW_SECONDS = 15 * 60
TRIES_PER_SOURCE = 5
TRIES_PER_ADDRESS = 25  # whichever names it tries
TRIES_BY_STRANGERS = 100


class Sessions:
    def __init__(self, context: Context) -> None:
        settings, self._database, self._clock = context.settings, context.database, context.clock
        self._password = settings.merchant_admin_password or settings.merchant_api_token
        # With the password in the key, changing it ends every session.
        self._key = derive_key(settings.merchant_secret_key + self._password, "dashboard sessions")

    def sign_in(self, name: str, password: str, address: str, device: str) -> str | None:
        """A new session's token, or None if the password is wrong. The shared one has no name."""
        now = int(time.time())
        with self._database.write() as tx:
            member = members.named(tx, name)
            limits = self._limits(name, member, address, device)
            for source, limit in limits.items():
                use_a_try(tx, source, limit, WINDOW_SECONDS)
        if members.login(name):
            is_right = members.has_password(member, password)
        else:
            is_right = same_secret(password, self._password)
        if not is_right:
            return None
        token = secrets.token_urlsafe(32)
        with self._database.write() as tx:
            if member:
                still = tx.get(Member, member.id, lock=True)
                if not still or still.password_hash != member.password_hash:
                    return None  # removed or reset while the password was being checked
                still.signed_in_at = self._clock.now()
            tx.execute(sign_in_tries.delete().where(sign_in_tries.c.id == next(iter(limits))))
            row = {"id": self._digest("session", token), "expires_at": now + SESSION_SECONDS}
            tx.execute(sessions.insert(), row | {"staff_id": member and member.id})
        with self._database.write() as tx:
            for table in (sessions, sign_in_tries):
                tx.execute(table.delete().where(table.c.expires_at <= now))
        return token

    def viewer(self, token: str) -> Viewer | None:
        """Read for each request, so that a removal or a change of role applies at once."""
        this = sessions.c.id == self._digest("session", token)
        query = sa.select(sessions.c.staff_id).where(this, sessions.c.expires_at > int(time.time()))
        with self._database.read() as tx:
            if (row := tx.execute(query).first()) is None:
                return None
            if row.staff_id is None:
                return Viewer(SHARED_PASSWORD, Role.ADMIN)
            member = tx.get(Member, row.staff_id)
        return members.viewer(member) if member else None

    def sign_out(self, token: str) -> None:
        with self._database.write() as tx:
            tx.execute(sessions.delete().where(sessions.c.id == self._digest("session", token)))

    def csrf_token(self, cookie: str) -> str:
        return self._digest("csrf", cookie)

    def new_device(self, name: str) -> str:
        return self._device(secrets.token_hex(16), name)

    def _limits(
        self, name: str, member: Member | None, address: str, device: str
    ) -> dict[str, int]:
        """The counts that this try uses up. Signing in clears the first.

        A browser that has signed in before has tries of its own, so that strangers cannot lock its
        owner out, even where a proxy gives everyone one address. Both that and the first count are
        for one name, or signing in to one account would buy guesses at another. They are also for
        one password, so that a reset lets in someone who had used up their tries.
        """
        guessed = self._digest("name", f"{members.login(name)} {member and member.password_hash}")
        serial = device.partition(".")[0]
        if same_secret(device, self._device(serial, name)):
            return {f"device {serial} {guessed}": TRIES_PER_SOURCE}
        network = network_of(address)
        return {
            f"address {network} {guessed}": TRIES_PER_SOURCE,
            f"address {network}": TRIES_PER_ADDRESS,
            "all": TRIES_BY_STRANGERS,
        }

    def _device(self, serial: str, name: str) -> str:
        purpose = f"device of {self._digest('name', members.login(name))}" if name else "device"
        return f"{serial}.{self._digest(purpose, serial)}"

    def _digest(self, purpose: str, text: str) -> str:
        return hmac.digest(self._key, f"{purpose} {text}".encode(errors="replace"), "sha256").hex()
