"""Importing this makes the process refuse every connection and look-up that is not loopback."""

import gc
import ipaddress
import sys


class NotLoopback(RuntimeError):
    pass


def check(host, *, connecting):
    if host in (None, "", "localhost"):
        return
    try:
        # Looking up a literal address only parses it, as waitress does with its default.
        allowed = ipaddress.ip_address(host).is_loopback or not connecting
    except ValueError:
        allowed = False
    if not allowed:
        raise NotLoopback(f"tests may only reach loopback addresses, not {host!r}")


def _audit(event, args):
    if event in ("socket.connect", "socket.sendto") and isinstance(args[1], tuple):
        check(args[1][0], connecting=True)
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        check(args[0], connecting=False)


sys.addaudithook(_audit)
gc.set_threshold(50_000)  # tests start many processes, and importing makes little garbage
