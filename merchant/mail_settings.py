"""Reading the mail server's URL and e-mail addresses, for the settings and for sending."""

import ipaddress
import re
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

import idna

from merchant.rules.mail import MailKind

PORTS = {"smtp": 25, "smtp+starttls": 587, "smtps": 465}
_ATOM = r"[^\x00-\x20\x7f()<>\[\]:;@\\,.\"]+"
_LOCAL_PART = re.compile(rf"{_ATOM}(\.{_ATOM})*")
_NAMED = re.compile(r"(.*)<([^<>]*)>")
# Up to the last @, so that a password may be pasted as the mail service gave it.
_CREDENTIALS = re.compile(r"(?<=://)(.*)@")
# These may be a host and what follows it, and then the password would go to the wrong one.
_LIKE_A_HOST = re.compile(r":.*@.*[/?#]|\?\w+=")
_URL_SHAPE = (
    "must be smtp://, smtp+starttls:// or smtps://, then [USER:PASSWORD@]HOST[:PORT] and no more,"
    " with any @ ? or % in the password percent-encoded"
)


@dataclass(frozen=True)
class MailServer:
    scheme: str
    host: str
    port: int
    user: str | None = field(repr=False)
    password: str = field(repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"


class Mailbox(NamedTuple):
    name: str | None
    address: str


def server(url: str) -> MailServer:
    user, password = map(_decoded, credentials(url))
    try:
        parts = urlsplit(_CREDENTIALS.sub("", url))
        port, name = parts.port, parts.hostname or ""
        host = str(ipaddress.IPv6Address(name)) if ":" in name else _host(name)
    except ValueError:
        raise ValueError(_URL_SHAPE) from None
    extras = parts.path.strip("/") or parts.query or parts.fragment
    is_ambiguous = _LIKE_A_HOST.search(":".join(credentials(url)))
    if parts.scheme not in PORTS or port == 0 or extras or is_ambiguous:
        raise ValueError(_URL_SHAPE)
    if bool(user) != bool(password):
        raise ValueError("needs both a user and a password, or neither")
    if user and parts.scheme == "smtp" and not _is_loopback(host):
        raise ValueError("would send the password unencrypted; use smtp+starttls:// or smtps://")
    return MailServer(parts.scheme, host, port or PORTS[parts.scheme], user or None, password)


def credentials(url: str) -> tuple[str, str]:
    """The user and the password, as they are written."""
    found = _CREDENTIALS.search(url)
    user, _, password = (found[1] if found else "").partition(":")
    return user, password


def address(text: str) -> str:
    """One address as a mail server takes it: with its domain in ASCII, and nothing around it."""
    local, _, domain = text.rpartition("@")
    # Mail programs would decode `=?`, and show another address than the one written.
    if not (_LOCAL_PART.fullmatch(local) and local.isprintable()) or "=?" in local:
        raise ValueError("is not one e-mail address")
    try:
        return f"{local}@{_host(domain)}"
    except ValueError:
        raise ValueError("has no valid domain") from None


def mailbox(text: str) -> Mailbox:
    """From `name@example.com`, or `Any name <name@example.com>`."""
    named = _NAMED.fullmatch(text.strip())
    name, bare = (named[1].strip().strip('"'), named[2].strip()) if named else ("", text.strip())
    try:
        return Mailbox(name or None, address(bare))
    except ValueError:
        raise ValueError("must be billing@example.com or Name <billing@example.com>") from None


def kinds(value: object) -> object:
    if not isinstance(value, str):
        return value
    names = re.findall(r"[^\s,;]+", value.lower().replace("-", "_"))
    if unknown := [name for name in names if name not in set(MailKind)]:
        raise ValueError(f"{unknown[0]!r:.40} is not one of {', '.join(MailKind)}")
    return frozenset(map(MailKind, names))


def _decoded(text: str) -> str:
    try:
        return unquote(text, errors="strict")
    except UnicodeDecodeError:
        return text  # its % encodes nothing


def _host(name: str) -> str:
    if re.fullmatch(r"[\w-]{1,63}(\.[\w-]{1,63})*", name, re.ASCII):
        return name
    return idna.encode(name, uts46=True).decode().removesuffix(".")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
