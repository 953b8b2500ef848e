"""Importing this makes the process refuse every connection and look-up that is not loopback."""

import ipaddress
import sys


class NotLoopback(RuntimeError):
    pass


def check(host):
    if host in (None, "", "localhost"):
        return
    try:
        allowed = ipaddress.ip_address(host).is_loopback
    except ValueError:
        allowed = False
    if not allowed:
        raise NotLoopback(f"tests may only reach loopback addresses, not {host!r}")


def _audit(event, args):
    if event in ("socket.connect", "socket.sendto") and isinstance(args[1], tuple):
        check(args[1][0])
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        check(args[0])


sys.addaudithook(_audit)
