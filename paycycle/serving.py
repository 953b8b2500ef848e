"""Serving a WSGI app with waitress, and stopping without dropping the requests in hand."""

import signal
import socket
import threading
from collections.abc import Iterable
from types import TracebackType
from typing import Any, Self
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from waitress import wasyncore
from waitress.server import create_server

from paycycle import request_threads
from paycycle.config import ConfigError

# Waitress reads a whole body before the app sees it. The apps' own limits are lower.
MAX_BODY_BYTES = 4 << 20
DRAIN_SECONDS = 60


class Server:
    """Listens once built, and serves from a thread inside its `with` block. Port 0 picks one."""

    def __init__(
        self, app: WSGIApplication, host: str = "127.0.0.1", port: int = 0, threads: int = 8
    ) -> None:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            listener = socket.create_server((host, port), family=family, backlog=1024)
        except OSError as error:
            raise ConfigError(f"cannot listen on {host}:{port}: {error.strerror}") from None
        self.port: int = listener.getsockname()[1]
        self.url = f"http://[{host}]:{self.port}" if ":" in host else f"http://{host}:{self.port}"
        self._channels: dict[int, Any] = {}

        def application(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
            request_threads.current.set(self._threads)
            return app(environ, start_response)

        self._waitress: Any = create_server(
            application,
            map=self._channels,
            sockets=[listener],
            threads=threads,
            max_request_body_size=MAX_BODY_BYTES,
            connection_limit=500,
            clear_untrusted_proxy_headers=False,  # the app knows which proxies to believe
            asyncore_use_poll=True,
            ident=None,
        )
        resize = self._waitress.task_dispatcher.set_thread_count
        self._threads: request_threads.RequestThreads = request_threads.RequestThreads(
            threads, resize
        )
        self._thread = threading.Thread(target=self._waitress.run, name="http", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None
    ) -> None:
        self._waitress.accepting = False
        self._threads.close()
        self._waitress.task_dispatcher.shutdown(timeout=DRAIN_SECONDS)
        pulled = threading.Event()

        def close_sockets() -> None:
            pulled.wait()  # the trigger is one of them, and may not have been written to yet
            wasyncore.close_all(self._channels)

        # They are closed by the loop's own thread, which ends when none is left.
        self._waitress.trigger.pull_trigger(close_sockets)
        pulled.set()
        self._thread.join()


def stop_signal() -> threading.Event:
    """An event that SIGTERM and SIGINT set. Call it from the main thread."""
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    return stop
