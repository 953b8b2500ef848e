"""A TCP relay on loopback that a test can make refuse, hang or talk nonsense."""

import select
import socket
import threading
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from sandbox.processes import free_port

PAGE = b"<html>Welcome to the hotel's network</html>"
NONSENSE = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(PAGE), PAGE)


class Breaker:
    """`url` is `upstream`, with the relay's port."""

    def __init__(self, upstream):
        self._upstream, port = urlsplit(upstream).port, free_port()
        self.url = upstream.replace(f":{self._upstream}", f":{port}", 1)
        self._fault, self._closed = None, threading.Event()
        self._listener = socket.create_server(("127.0.0.1", port), backlog=128)
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._closed.set()
        self._listener.close()

    @contextmanager
    def broken(self, fault):
        """A connection that has hung stays silent afterwards, as one does behind a firewall."""
        self._fault = fault
        if fault == "refusing":
            self._listener.shutdown(socket.SHUT_RDWR)  # the port stays ours
        try:
            yield
        finally:
            self._fault = None
            self._listener.listen(128)

    def _accept(self):
        while not self._closed.is_set():
            try:
                client, _ = self._listener.accept()
            except OSError:
                self._closed.wait(0.05)
            else:
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client):
        with client, suppress(OSError):
            with socket.create_connection(("127.0.0.1", self._upstream)) as server:
                fault = self._relay(client, server)
            if fault == "nonsense":
                client.sendall(NONSENSE)
            while fault == "hanging" and client.recv(65536):
                pass

    def _relay(self, client, server):
        """Returns the fault that ended it, if one did."""
        other = {client: server, server: client}
        for each in other:
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while not self._closed.is_set():
            for source in select.select(list(other), [], [], 1)[0]:
                data = source.recv(65536)
                if (fault := self._fault) or not data:
                    return fault
                other[source].sendall(data)
        return None
