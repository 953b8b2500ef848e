"""Looking a name up and connecting to it, within a deadline."""

import ipaddress
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

from paycycle.deadlines import Deadline

MAX_ADDRESSES = 4  # of each family
_POLL_SECONDS = 0.1

_lookups: dict[tuple[str, int], Future[list[Any]]] = {}
_lookups_lock = threading.Lock()


def dial(
    host: str,
    port: int,
    deadline: Deadline,
    seconds_each: float,
    check_address: Callable[[str], None] | None = None,
) -> socket.socket:
    """A connected socket that `deadline` watches. `check_address` may raise to refuse the host."""
    found = _resolve(host, port, deadline)
    if check_address:
        for *_, address in found:
            check_address(str(address[0]))
    failure = OSError("the name has no address")
    tried: list[int] = []
    for family, kind, protocol, _, address in found:
        if tried.count(family) >= MAX_ADDRESSES:
            continue
        tried.append(family)
        try:
            return _connect(socket.socket(family, kind, protocol), address, deadline, seconds_each)
        except OSError as error:
            failure = error
    raise failure


def _connect(
    sock: socket.socket, address: Any, deadline: Deadline, seconds: float
) -> socket.socket:
    try:
        deadline.watch(sock.fileno())
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.settimeout(min(seconds, deadline.remaining()))
        sock.connect(address)
        sock.settimeout(deadline.remaining())
    except BaseException:
        sock.close()
        raise
    return sock


def _resolve(host: str, port: int, deadline: Deadline) -> list[Any]:
    """The system's resolver cannot be interrupted, so a name is looked up on another thread.

    Callers share a look-up that is under way, so a resolver that hangs costs one thread a name.
    """
    try:
        ipaddress.ip_address(host)
    except ValueError:
        pass
    else:
        return socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    with _lookups_lock:
        lookup = _lookups.get((host, port))
        if lookup is None:
            lookup = Future()
            threading.Thread(
                target=_look_up, args=(host, port, lookup), name="resolver", daemon=True
            ).start()
            _lookups[host, port] = lookup
    while not lookup.done():
        wait([lookup], min(deadline.remaining(), _POLL_SECONDS))
    return lookup.result()


def _look_up(host: str, port: int, lookup: Future[list[Any]]) -> None:
    try:
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        finally:
            with _lookups_lock:
                del _lookups[host, port]
    except Exception as error:
        lookup.set_exception(error)
    else:
        lookup.set_result(found)
