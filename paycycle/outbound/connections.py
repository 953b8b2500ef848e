"""urllib3's connections and pools, made to obey the deadline of the call that is using them."""

import http.client
import socket
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from urllib3 import HTTPConnectionPool, HTTPSConnectionPool
from urllib3.connection import HTTPConnection, HTTPSConnection

from paycycle.deadlines import Deadline
from paycycle.outbound.dialing import dial

MAX_INTERIM_REPLIES = 10


@dataclass
class Call:
    deadline: Deadline
    connect_seconds: float
    check_address: Callable[[str], None] | None
    sent: bool = False


current_call: ContextVar[Call] = ContextVar("current_call")


class _FinalReply(http.client.HTTPResponse):
    """Skips every interim reply. The standard library skips only 100, and without a limit."""

    def _read_status(self) -> tuple[str, int, str]:
        for _ in range(MAX_INTERIM_REPLIES + 1):
            version, status, reason = super()._read_status()  # type: ignore[misc]
            if status >= 200:
                return version, status, reason
            http.client.parse_headers(self.fp)
        raise http.client.HTTPException("too many interim replies")


class _Connection(HTTPConnection):
    response_class = _FinalReply

    def _new_conn(self) -> socket.socket:
        call, host = current_call.get(), self._dns_host.strip("[]")
        return dial(host, self.port, call.deadline, call.connect_seconds, call.check_address)

    def _tunnel(self) -> None:
        super()._tunnel()
        current_call.get().deadline.remaining()  # a reply that was cut looks like one that ended

    def request(self, *args: Any, **kwargs: Any) -> None:
        call = current_call.get()
        if self.sock is None:
            self.connect()
        assert self.sock is not None
        call.deadline.watch(self.sock.fileno())
        call.sent = True
        super().request(*args, **kwargs)


class _SecureConnection(_Connection, HTTPSConnection):
    pass


class _Pool(HTTPConnectionPool):
    ConnectionCls = _Connection

    def _put_conn(self, conn: Any) -> None:
        # From here on another call may be using it, which this one's deadline must not cut.
        if call := current_call.get(None):
            call.deadline.unwatch()
        super()._put_conn(conn)


class _SecurePool(_Pool, HTTPSConnectionPool):
    ConnectionCls = _SecureConnection


POOLS = {"http": _Pool, "https": _SecurePool}
