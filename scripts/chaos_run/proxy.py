"""An HTTP proxy on loopback that leaves the fate of each call to a rule."""

import json
import select
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from http.client import HTTPConnection, HTTPException
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple, Self
from urllib.parse import urlsplit

UPSTREAM_SECONDS = 30


class Reply(NamedTuple):
    status: int
    content_type: str
    body: bytes
    headers: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(cls, document: object) -> Self:
        return cls(200, "application/json", json.dumps(document).encode())


@dataclass
class Call:
    method: str
    target: str
    headers: dict[str, str]
    body: bytes
    upstream: str
    caller: socket.socket
    caller_port: int

    def with_body(self, body: bytes) -> Self:
        return replace(self, body=body, headers=self.headers | {"Content-Length": str(len(body))})

    def forward(self) -> Reply | None:
        """None if the other side is down, or dies before it answers."""
        address = urlsplit(self.upstream).netloc
        with closing(HTTPConnection(address, timeout=UPSTREAM_SECONDS)) as connection:
            try:
                connection.request(self.method, self.target, self.body, self.headers)
                reply = connection.getresponse()
                return Reply(reply.status, reply.getheader("Content-Type", ""), reply.read())
            except (OSError, HTTPException):
                return None

    def outwait(self, timeout: float) -> bool:
        """Stay silent until the caller hangs up. True if its `timeout` did that, not its death."""
        started = time.monotonic()
        hung_up, _, _ = select.select([self.caller], [], [], timeout * 5)
        return bool(hung_up) and time.monotonic() - started > timeout / 2


Rule = Callable[[Call], Reply | None]  # None hangs up on the caller


class Proxy(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, upstream: str = "") -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream = upstream
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.rule: Rule = Call.forward
        self._error: BaseException | None = None
        threading.Thread(target=self.serve_forever, args=[0.1], daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def check(self) -> None:
        """Raise what a rule raised, which would otherwise pass for one more cut connection."""
        if self._error:
            raise self._error

    def handle_error(self, request: object, client_address: object) -> None:
        self._error = self._error or sys.exception()


class _Handler(BaseHTTPRequestHandler):
    server: Proxy
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with suppress(ConnectionError):  # callers time out and are killed
            super().handle()

    def _relay(self) -> None:
        body = self.rfile.read(length := int(self.headers.get("Content-Length", 0)))
        upstream, port = self.server.upstream, self.client_address[1]
        call = Call(self.command, self.path, dict(self.headers), body, upstream, self.request, port)
        reply = self.server.rule(call) if len(body) == length else None
        if reply is None:
            self.close_connection = True
            return
        self.send_response_only(reply.status)
        self.send_header("Content-Type", reply.content_type)
        self.send_header("Content-Length", str(len(reply.body)))
        for name, value in reply.headers:
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(reply.body)

    do_GET = do_POST = do_DELETE = _relay  # noqa: N815 - the base class looks for these names

    def log_message(self, format: str, *args: object) -> None:
        pass
