"""Which proxy and which certificate authorities the process's environment asks for."""

import ipaddress
import os
import socket
from contextlib import suppress
from urllib.parse import urlsplit

from requests.utils import get_environ_proxies


def proxies_for(url: str) -> dict[str, str]:
    """A proxy's loopback is not ours, so a call to this host never goes through one."""
    return {} if is_loopback(urlsplit(url).hostname or "") else get_environ_proxies(url)


def ca_bundle() -> str | None:
    return os.environ.get("REQUESTS_CA_BUNDLE") or os.environ.get("CURL_CA_BUNDLE") or None


def is_loopback(host: str) -> bool:
    name = host.lower().rstrip(".")
    if name == "localhost" or name.endswith(".localhost"):
        return True
    with suppress(OSError, ValueError):
        name = socket.inet_ntoa(socket.inet_aton(name))  # also reads short forms such as 127.1
    try:
        address = ipaddress.ip_address(name)
    except ValueError:
        return False
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified
