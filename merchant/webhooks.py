"""Posting one event to one endpoint, signed to the Standard Webhooks spec."""

import base64
import http.client
import ipaddress
import secrets
import socket
import ssl
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime
from functools import cache
from typing import NamedTuple
from urllib.parse import urlsplit

from standardwebhooks import Webhook

TIMEOUT_SECONDS = 15

_NAT64 = ipaddress.ip_network("64:ff9b::/96")
# Cloud metadata services that are not link-local.
_METADATA = {ipaddress.ip_address("fd00:ec2::254"), ipaddress.ip_address("100.100.100.200")}


class ForbiddenTarget(ValueError):
    pass


class Result(NamedTuple):
    status_code: int | None
    error: str | None


def new_secret() -> str:
    return "whsec_" + base64.b64encode(secrets.token_bytes(32)).decode()


def origin(url: str) -> str:
    """Enough to recognise an endpoint by. Its path may hold a token."""
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc}"


def check_address(text: str) -> None:
    """Loopback and private addresses are allowed: that is where a merchant's backend often is."""
    address = ipaddress.ip_address(text.partition("%")[0])
    if isinstance(address, ipaddress.IPv6Address):
        embedded = ipaddress.IPv4Address(int(address) & 0xFFFFFFFF) if address in _NAT64 else None
        address = address.ipv4_mapped or embedded or address
    if address.is_link_local or address in _METADATA:
        raise ForbiddenTarget("link-local and cloud metadata addresses are refused")
    if address.is_multicast or address.is_unspecified:
        raise ForbiddenTarget("must be the address of one host")


def check_url(url: str) -> str:
    """Refuse a forbidden address however it is written. A name is checked at each delivery."""
    host = urlsplit(url).hostname or ""
    with suppress(OSError):
        host = socket.inet_ntoa(socket.inet_aton(host))  # also reads hex, octal and one number
    try:
        check_address(host)
    except ForbiddenTarget:
        raise
    except ValueError:
        pass
    return url


def post(url: str, signing_secrets: Sequence[str], event_id: str, body: str) -> Result:
    now = datetime.now(UTC).replace(microsecond=0)
    signatures = (Webhook(secret).sign(event_id, now, body) for secret in signing_secrets)
    headers = {
        "Content-Type": "application/json",
        "User-Agent": "paycycle",
        "webhook-id": event_id,
        "webhook-timestamp": str(int(now.timestamp())),
        "webhook-signature": " ".join(signatures),
    }
    try:
        status = _request(url, headers, body.encode())
    except (OSError, ValueError, http.client.HTTPException) as error:
        return Result(None, ascii(str(error) or type(error).__name__)[1:-1][:200])
    return Result(status, None if 200 <= status < 300 else f"HTTP {status}")


def _request(url: str, headers: dict[str, str], body: bytes) -> int:
    """http.client follows no redirect, and lets us connect to the very address that we checked."""
    parts = urlsplit(url)
    host, secure = parts.hostname or "", parts.scheme == "https"
    with ExitStack() as stack:
        sock = stack.enter_context(_connect(host, parts.port or (443 if secure else 80)))
        # A socket's timeout is per read, which an endpoint could stretch by trickling bytes.
        deadline = threading.Timer(TIMEOUT_SECONDS, _cut, [stack.enter_context(sock.dup())])
        deadline.start()
        stack.callback(deadline.cancel)
        connection = stack.enter_context(closing(http.client.HTTPConnection(host)))
        connection.sock = _tls().wrap_socket(sock, server_hostname=host) if secure else sock
        target = parts._replace(scheme="", netloc="", fragment="", path=parts.path or "/").geturl()
        connection.request("POST", target, body, {"Host": parts.netloc, **headers})
        with connection.getresponse() as response:
            return response.status


def _connect(host: str, port: int) -> socket.socket:
    found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    *others, last = addresses = [str(entry[4][0]) for entry in found]
    for address in addresses:
        check_address(address)
    for address in others[:3]:
        with suppress(OSError):
            sock = socket.create_connection((address, port), TIMEOUT_SECONDS / 5)
            sock.settimeout(TIMEOUT_SECONDS)
            return sock
    return socket.create_connection((last, port), TIMEOUT_SECONDS)


def _cut(sock: socket.socket) -> None:
    with suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)


@cache
def _tls() -> ssl.SSLContext:
    return ssl.create_default_context()
