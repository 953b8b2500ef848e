"""Named accounts for the dashboard."""

import secrets
import unicodedata
from functools import cache
from typing import Annotated, Literal

from pydantic import AfterValidator, Field
from werkzeug.security import check_password_hash, generate_password_hash

from merchant import inputs
from merchant.rules.actors import Actor
from merchant.rules.errors import InvalidValue, NotAllowed, NotFound
from merchant.rules.ids import new_id
from merchant.staff.permissions import Role, Viewer
from merchant.storage import activity
from merchant.storage.records import Member
from merchant.storage.tables import sessions, staff
from merchant.storage.transaction import Transaction, columns_of

SHORTEST_PASSWORD = 12
LONGEST_PASSWORD = 1024
# scrypt's N, r and p: 32 MiB a try. A hash names its own cost, so this can rise later.
HASH_METHOD = "scrypt:32768:8:3"
_LEGIBLE = "0123456789abcdefghjkmnpqrstvwxyz"

RoleName = Literal["admin", "read-only"]
ROLES: dict[RoleName, Role] = {"admin": Role.ADMIN, "read-only": Role.READ}


def _name(name: str) -> str:
    name = " ".join(name.split())
    if not name or not name.isprintable():
        raise ValueError("must be printable text, such as a name or an email address")
    return name


class RoleChoice(inputs.Input):
    role: RoleName


class NewMember(RoleChoice):
    name: Annotated[str, Field(max_length=200), AfterValidator(_name)]


def login(name: str) -> str:
    """One spelling for each name, however its case, spaces and accents were typed."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def named(tx: Transaction, name: str, *, lock: bool = False) -> Member | None:
    return next(iter(tx.find_in(Member, "login", [login(name)], lock=lock)), None)


def require(tx: Transaction, id: str) -> Member:
    if member := tx.get(Member, id, lock=True):
        return member
    raise NotFound("staff account")


def viewer(member: Member) -> Viewer:
    return Viewer(Actor("staff", member.id, member.name), ROLES[member.role])


def everyone(tx: Transaction) -> list[Member]:
    return tx.find(Member, order_by=[staff.c.login])


def new_password() -> str:
    """100 random bits, in groups that are easy to read out and to type on a phone."""
    return "-".join("".join(secrets.choice(_LEGIBLE) for _ in range(5)) for _ in range(4))


def check_password(password: str) -> None:
    if not SHORTEST_PASSWORD <= len(password) <= LONGEST_PASSWORD:
        limits = f"{SHORTEST_PASSWORD} to {LONGEST_PASSWORD:,}"
        raise InvalidValue("password", f"must have {limits} characters")


def hash_password(password: str) -> str:
    """Slow by design, so call it outside a transaction."""
    check_password(password)
    return generate_password_hash(_normal(password), HASH_METHOD)


def has_password(member: Member | None, password: str) -> bool:
    """A name that nobody has takes as long to refuse as a wrong password does."""
    stored = member.password_hash if member else _decoy()
    return check_password_hash(stored, _normal(password)) and member is not None


def create(tx: Transaction, new: NewMember, password_hash: str, now: int) -> Member:
    member = Member(
        id=new_id("staff"),
        **dict(new),
        login=login(new.name),
        password_hash=password_hash,
        created_at=now,
    )
    if not tx.insert_if_absent(staff, columns_of(member)):
        raise NotAllowed("already_exists", "another account has this name", "name")
    activity.record(tx, now, "staff.created", member.id, f"{member.name}, {member.role}")
    return member


def set_password(tx: Transaction, member: Member, password_hash: str, now: int) -> None:
    """It ends all their sessions."""
    member.password_hash = password_hash
    _sign_out(tx, member)
    activity.record(tx, now, "staff.password_set", member.id, member.name)


def set_role(tx: Transaction, member: Member, role: RoleName, now: int) -> None:
    if role != member.role:
        require_other(tx, member, "change your own role")
        member.role = role
        activity.record(tx, now, "staff.role_set", member.id, f"{member.name}, {role}")


def remove(tx: Transaction, member: Member, now: int) -> None:
    """The log keeps their name."""
    require_other(tx, member, "remove your own account")
    _sign_out(tx, member)
    tx.execute(staff.delete().where(staff.c.id == member.id))
    activity.record(tx, now, "staff.removed", member.id, member.name)


def require_other(tx: Transaction, member: Member, wish: str) -> None:
    if tx.actor.id == member.id:
        raise NotAllowed("own_account", f"you cannot {wish}; ask another admin")


def _sign_out(tx: Transaction, member: Member) -> None:
    tx.execute(sessions.delete().where(sessions.c.staff_id == member.id))


def _normal(password: str) -> str:
    """A terminal and a browser may spell the same accented letter in different ways."""
    return unicodedata.normalize("NFKC", password).encode(errors="replace").decode()


@cache
def _decoy() -> str:
    return hash_password(secrets.token_hex(16))
