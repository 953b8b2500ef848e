"""Posting one event to one endpoint, signed to the Standard Webhooks spec."""

import base64
import ipaddress
import secrets
import socket
import ssl
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from standardwebhooks import Webhook

from paycycle import outbound
from paycycle.outbound.environment import ca_bundle

TIMEOUT_SECONDS = 15
LONGEST_PAUSE_SECONDS = 6 * 3600

_NAT64 = ipaddress.ip_network("64:ff9b::/96")
# Cloud metadata services that are not link-local: AWS, Google, Oracle, Alibaba and Azure.
_METADATA = set(
    map(
        ipaddress.ip_address,
        ("fd00:ec2::254", "fd20:ce::254", "fd00:c1::a9fe:a9fe", "100.100.100.200", "168.63.129.16"),
    )
)


class ForbiddenTarget(outbound.AddressRefused):
    pass


class Result(NamedTuple):
    status_code: int | None
    error: str | None
    retry_after: float | None = None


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


def new_session() -> outbound.Session:
    return outbound.Session(max_bytes=None, check_address=check_address, tls=_tls())


def post(
    url: str,
    signing_secrets: Sequence[str],
    event_id: str,
    body: str,
    session: outbound.Session | None = None,
) -> Result:
    """Posts in a row can share a `new_session`, which takes a quarter of one's time to make."""
    now = datetime.now(UTC).replace(microsecond=0)
    signatures = (Webhook(secret).sign(event_id, now, body) for secret in signing_secrets)
    headers = {
        "Content-Type": "application/json",
        "webhook-id": event_id,
        "webhook-timestamp": str(int(now.timestamp())),
        "webhook-signature": " ".join(signatures),
    }
    with nullcontext(session) if session else new_session() as client:
        client.cookies.clear()
        try:
            reply = client.post(url, body.encode(), headers=headers, timeout=TIMEOUT_SECONDS)
        except outbound.CallFailed as error:
            return Result(None, str(error))
    status = reply.status_code
    if 200 <= status < 300:
        return Result(status, None)
    wait = outbound.retry_after(reply, at_most=LONGEST_PAUSE_SECONDS)
    return Result(status, f"HTTP {status}", wait)


@cache
def _tls() -> ssl.SSLContext:
    """The system's authorities, where a private backend's usually is, and any bundle besides."""
    context = ssl.create_default_context()
    if bundle := ca_bundle():
        with suppress(OSError):  # the gateway's calls fail on it too, and name it
            context.load_verify_locations(*((None, bundle) if Path(bundle).is_dir() else (bundle,)))
    return context
