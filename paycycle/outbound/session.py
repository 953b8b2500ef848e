"""A requests session whose calls end on time, and whose replies have a limited size."""

import socket
import ssl
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import urlsplit

import requests
import urllib3
from requests.adapters import HTTPAdapter

from paycycle import request_threads
from paycycle.deadlines import Deadline
from paycycle.outbound import environment
from paycycle.outbound.connections import POOLS, Call, current_call
from paycycle.outbound.errors import Aborted, AddressRefused, CallFailed, TimedOut, TooLarge

TIMEOUT_SECONDS = 15.0
CONNECT_SECONDS = 5.0
MAX_BYTES = 16 << 20
MAX_COOKIES = 50
POOL_SIZE = 32

_sessions: weakref.WeakSet["Session"] = weakref.WeakSet()
_sessions_lock = threading.Lock()


class Session(requests.Session):
    """Use it as any requests session, from any number of threads. It differs in these ways:

    - `timeout` is for the whole call, from the name's look-up to the body's last byte. A call
      may give its own, as a number or as a pair: the time to connect, and the total.
    - The body is always read, up to `max_bytes` after decompression. With `max_bytes=None` it is
      never read, for a caller that needs only the status and the headers.
    - A redirect is returned and not followed. Interim (1xx) replies are skipped.
    - Every failure is a `CallFailed`.
    - A request of our own server that makes a call takes no thread from the others meanwhile.
    - With `check_address`, it connects only to addresses that have passed, so never by proxy.
    - With `tls`, it trusts that context's authorities instead of certifi's or the environment's.
    """

    def __init__(
        self,
        *,
        timeout: float = TIMEOUT_SECONDS,
        max_bytes: int | None = MAX_BYTES,
        check_address: Callable[[str], None] | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        super().__init__()
        self.trust_env = False  # or requests reads the environment and ~/.netrc for every call
        self.verify = environment.ca_bundle() or True
        self.headers["User-Agent"] = "paycycle"
        self._adapter = _Adapter(timeout, max_bytes, check_address, tls)
        for scheme in ("http://", "https://"):
            self.mount(scheme, self._adapter)
        with _sessions_lock:
            _sessions.add(self)

    def abort(self) -> None:
        """End every call in flight with `Aborted`, and refuse later ones."""
        self._adapter.abort()

    def pause(self, seconds: float) -> None:
        """Sleep between two calls. Returns early if the session is aborted."""
        with suppress(CallFailed), _waiting():
            self._adapter.aborted.wait(seconds)

    def prepare_request(self, request: requests.Request) -> requests.PreparedRequest:
        if len(self.cookies) > MAX_COOKIES:
            self.cookies.clear()
        try:
            return super().prepare_request(request)
        except requests.exceptions.InvalidHeader:
            raise CallFailed("a header is malformed", never_connected=True) from None
        except (requests.exceptions.InvalidURL, requests.exceptions.MissingSchema):
            raise CallFailed("the URL is malformed", never_connected=True) from None

    def get_adapter(self, url: str) -> requests.adapters.BaseAdapter:
        try:
            return super().get_adapter(url)
        except requests.exceptions.InvalidSchema:
            raise CallFailed("the URL is not http or https", never_connected=True) from None

    def get_redirect_target(self, resp: requests.Response) -> None:
        return None


def abort_all() -> None:
    """Abort every session of this process, which is about to exit."""
    with _sessions_lock:
        sessions = list(_sessions)
    for session in sessions:
        session.abort()


class _Reply(requests.Response):
    def raise_for_status(self) -> None:
        if self.status_code >= 400:
            raise requests.HTTPError(f"HTTP {self.status_code}", response=self)


class _Adapter(HTTPAdapter):
    def __init__(
        self,
        timeout: float,
        max_bytes: int | None,
        check_address: Callable[[str], None] | None,
        tls: ssl.SSLContext | None,
    ) -> None:
        super().__init__(pool_maxsize=POOL_SIZE)
        self.poolmanager.pool_classes_by_scheme = POOLS
        self.aborted = threading.Event()
        self._timeout, self._max_bytes, self._check_address = timeout, max_bytes, check_address
        self._tls = tls
        self._proxies: dict[str, dict[str, str]] = {}
        self._in_flight: set[Deadline] = set()
        self._lock = threading.RLock()

    def abort(self) -> None:
        with self._lock:
            self.aborted.set()
            for deadline in self._in_flight:
                deadline.expire()

    def close(self) -> None:
        # urllib3 would leave idle connections open until their pool is garbage collected.
        for manager in (self.poolmanager, *self.proxy_manager.values()):
            for key in manager.pools.keys():  # noqa: SIM118 (it cannot be iterated)
                if pool := manager.pools.get(key):
                    pool.close()
        super().close()

    def cert_verify(self, conn: Any, url: str, verify: Any, cert: Any) -> None:
        if self._tls is None:
            super().cert_verify(conn, url, verify, cert)  # type: ignore[no-untyped-call]
        elif url.lower().startswith("https"):
            conn.ca_certs = conn.ca_cert_dir = None
            conn.conn_kw["ssl_context"] = self._tls

    def proxy_manager_for(self, proxy: str, **proxy_kwargs: Any) -> Any:
        if not proxy.lower().startswith(("http://", "https://")):
            raise CallFailed("only http and https proxies are supported", never_connected=True)
        with self._lock:
            manager = super().proxy_manager_for(proxy, **proxy_kwargs)
            manager.pool_classes_by_scheme = POOLS
        return manager

    def send(  # type: ignore[override]
        self, request: requests.PreparedRequest, timeout: Any = None, **options: Any
    ) -> requests.Response:
        connect, total = timeout if isinstance(timeout, tuple) else (CONNECT_SECONDS, timeout)
        total = total or self._timeout
        options["proxies"] = options.get("proxies") or self._proxies_for(request.url or "")
        with _waiting(), self._call(connect, total) as call:
            try:
                call.deadline.remaining()
                response = super().send(request, timeout=total, **options)
                self._read_body(response)
                if call.deadline.expired:  # a body that ends where the connection does was cut
                    raise TimeoutError
            except CallFailed:
                raise
            except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:
                raise self._explain(error, call) from None
        response.__class__ = _Reply
        return response

    @contextmanager
    def _call(self, connect_seconds: float, total_seconds: float) -> Iterator[Call]:
        with Deadline(total_seconds) as deadline:
            with self._lock:
                self._in_flight.add(deadline)
                if self.aborted.is_set():
                    deadline.expire()
            call = Call(deadline, connect_seconds, self._check_address)
            token = current_call.set(call)
            try:
                yield call
            finally:
                current_call.reset(token)
                with self._lock:
                    self._in_flight.remove(deadline)

    def _proxies_for(self, url: str) -> dict[str, str]:
        if self._check_address:
            return {}
        host = urlsplit(url).netloc
        if host not in self._proxies:
            self._proxies[host] = environment.proxies_for(url)
        return self._proxies[host]

    def _read_body(self, response: requests.Response) -> None:
        chunks, size = [], 0
        with response:
            if self._max_bytes is not None:
                for chunk in response.iter_content(1 << 16):
                    size += len(chunk)
                    if size > self._max_bytes:
                        limit = _in_words(self._max_bytes)
                        raise TooLarge(f"sent a reply of over {limit}", never_connected=False)
                    chunks.append(chunk)
        response._content = b"".join(chunks)

    def _explain(self, error: Exception, call: Call) -> CallFailed:
        causes, unsent = list(_causes(error)), not call.sent

        def caused_by(*kinds: type[BaseException]) -> bool:
            return any(isinstance(cause, kinds) for cause in causes)

        if self.aborted.is_set():
            return Aborted("cut short, because this process is stopping", never_connected=unsent)
        if call.deadline.expired or caused_by(TimeoutError):
            return TimedOut("timed out", never_connected=unsent)
        if refusal := next((each for each in causes if isinstance(each, AddressRefused)), None):
            words = str(refusal)
        elif caused_by(ssl.SSLCertVerificationError):
            words = "TLS failed: the certificate is not trusted, has expired or is for another host"
        elif caused_by(ssl.SSLError) and unsent:
            words = "TLS failed"
        elif caused_by(urllib3.exceptions.ProxyError) and unsent:
            words = "could not connect through the proxy"
        elif caused_by(socket.gaierror):
            words = "could not connect: the host's name was not found"
        elif "CA certificate bundle" in str(error):
            words = "TLS failed: REQUESTS_CA_BUNDLE or CURL_CA_BUNDLE names a missing file"
        elif caused_by(urllib3.exceptions.DecodeError):
            words = "sent a reply that cannot be decompressed"
        else:
            words = "could not connect" if unsent else "the connection broke"
        return CallFailed(words, never_connected=unsent)


@contextmanager
def _waiting() -> Iterator[None]:
    try:
        with request_threads.waiting():
            yield
    except request_threads.TooManyWaiting:
        raise CallFailed("too many calls are waiting already", never_connected=True) from None


def _causes(error: BaseException) -> Iterator[BaseException]:
    """requests and urllib3 each wrap the error below them, as an argument or as a cause."""
    seen, waiting = set(), [error]
    while waiting:
        each = waiting.pop()
        if id(each) not in seen:
            seen.add(id(each))
            yield each
            inner = (*each.args, each.__cause__, getattr(each, "reason", None))
            waiting += [cause for cause in inner if isinstance(cause, BaseException)]


def _in_words(size: int) -> str:
    return f"{size >> 20} MiB" if size % (1 << 20) == 0 else f"{size} bytes"
