import gzip
import socket
import ssl
import threading
import time
import traceback
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate

import pytest
import requests

from paycycle import outbound
from paycycle.outbound.environment import is_loopback
from tests.peers import OK, Peer, endless, hanging, refusing, replying, self_signed
from tests.tools import wait_until

HEAD = b"HTTP/1.1 200 OK\r\n"
TRICKLES = {
    "nothing": hanging,
    "status line": endless(b"HTTP/1.1 200 ", b"O"),
    "headers": endless(HEAD + b"Server: ", b"x"),
    "body of a stated length": endless(HEAD + b"Content-Length: 9999\r\n\r\n", b"x"),
    "body that ends with the connection": endless(HEAD + b"\r\n", b"x"),
    "chunks": endless(HEAD + b"Transfer-Encoding: chunked\r\n\r\n", b"1\r\nx\r\n"),
    "trailers": endless(HEAD + b"Transfer-Encoding: chunked\r\n\r\n0\r\nA: ", b"x"),
}


@pytest.fixture(autouse=True)
def _no_proxy_or_authority(monkeypatch):
    for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    monkeypatch.delenv("REQUESTS_CA_BUNDLE", raising=False)
    monkeypatch.delenv("CURL_CA_BUNDLE", raising=False)


@pytest.fixture
def session():
    with outbound.Session(timeout=600, max_bytes=1 << 20) as session:
        yield session


@pytest.mark.parametrize("answer", TRICKLES.values(), ids=TRICKLES)
def test_the_deadline_holds_whatever_trickles(session, answer):
    with Peer(answer) as peer, pytest.raises(outbound.TimedOut):
        session.get(peer.url, timeout=0.3)


def test_the_deadline_holds_on_a_connection_that_is_used_again(session):
    def answer(peer, connection):
        peer.read_request(connection)
        connection.sendall(OK)
        TRICKLES["headers"](peer, connection)

    with Peer(answer) as peer:
        assert session.get(peer.url).text == "ok"
        with pytest.raises(outbound.TimedOut) as failure:
            session.get(peer.url, timeout=1)
        assert len(peer.connections) == 1
    assert not failure.value.never_connected


def test_a_finished_call_does_not_cut_its_connection_later(session):
    with Peer(replying(OK)) as peer:
        session.get(peer.url)
        session.get(peer.url, timeout=1)
        time.sleep(1.1)
        assert session.get(peer.url).text == "ok"
        assert len(peer.connections) == 1


def test_the_deadline_holds_over_a_tls_handshake(session):
    with Peer(endless(b"\x16\x03\x03\x3f\xff", b"\0")) as peer:
        with pytest.raises(outbound.TimedOut) as failure:
            session.get(f"https://127.0.0.1:{peer.port}", timeout=0.3)
        assert failure.value.never_connected


def test_the_deadline_holds_inside_tls(tmp_path, monkeypatch):
    tls, authority = self_signed(tmp_path)
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(authority))
    with (
        Peer(TRICKLES["chunks"], tls) as peer,
        outbound.Session(timeout=0.5) as session,
        pytest.raises(outbound.TimedOut),
    ):
        session.get(peer.url)


def test_a_resolver_that_hangs_is_asked_once_and_holds_nobody(session, monkeypatch):
    asked, release = [], threading.Event()

    def resolve(host, *_, **__):
        asked.append(host)
        release.wait()
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    for _ in range(3):
        with pytest.raises(outbound.TimedOut) as failure:
            session.get("http://slow.invalid", timeout=0.2)
        assert failure.value.never_connected
    wait_until(lambda: asked)
    assert asked == ["slow.invalid"]
    release.set()
    with pytest.raises(outbound.CallFailed, match="name was not found"):
        session.get("http://slow.invalid")


def test_an_endless_body_is_refused(session):
    with Peer(endless(HEAD + b"\r\n", b"x" * 65536, pause=0)) as peer:
        with pytest.raises(outbound.TooLarge, match="over 1 MiB") as failure:
            session.get(peer.url)
        assert not failure.value.never_connected


def test_a_small_body_that_inflates_is_refused_without_inflating_it(session):
    bomb = gzip.compress(gzip.compress(bytes(64 << 20), 1))
    head = HEAD + b"Content-Encoding: gzip, gzip\r\nContent-Length: %d\r\n\r\n" % len(bomb)
    tracemalloc.start()
    try:
        with Peer(replying(head + bomb)) as peer, pytest.raises(outbound.TooLarge):
            session.get(peer.url)
        assert tracemalloc.get_traced_memory()[1] < 16 << 20
    finally:
        tracemalloc.stop()


def test_a_caller_may_ask_for_the_status_alone():
    with Peer(TRICKLES["chunks"]) as peer, outbound.Session(max_bytes=None) as session:
        reply = session.get(peer.url)
    assert (reply.status_code, reply.content) == (200, b"")


def test_interim_replies_are_skipped_but_not_for_ever(session):
    hints = b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 100 Continue\r\n\r\n"
    with Peer(replying(hints + OK)) as peer:
        assert [session.get(peer.url).text for _ in range(2)] == ["ok", "ok"]
    with Peer(endless(b"", hints, pause=0)) as peer, pytest.raises(outbound.CallFailed):
        session.get(peer.url)


def test_a_redirect_is_not_followed(session):
    moved = b"HTTP/1.1 307 Moved\r\nLocation: /there\r\nContent-Length: 0\r\n\r\n"
    with Peer(replying(moved)) as peer:
        assert session.post(peer.url, data=b"charge").status_code == 307
        assert len(peer.requests) == 1


def test_only_a_request_that_cannot_have_left_never_connected(session):
    with refusing() as url, pytest.raises(outbound.CallFailed, match="could not connect") as unsent:
        session.post(url)
    with (
        Peer(Peer.read_request) as peer,
        pytest.raises(outbound.CallFailed, match="connection broke") as unanswered,
    ):
        session.post(peer.url)
    assert (unsent.value.never_connected, unanswered.value.never_connected) == (True, False)


def test_no_error_quotes_the_url(session):
    token = "hunter" + "2"
    with refusing() as closed, Peer(replying(OK.replace(b"200", b"500"))) as peer:
        for base in (closed, peer.url, "http://", "ftp://127.0.0.1", "no-scheme"):
            with pytest.raises(requests.RequestException) as failure:
                session.get(f"{base}/{token}").raise_for_status()
            assert token not in "".join(traceback.format_exception(failure.value))


def test_a_certificate_is_trusted_only_through_the_bundle(tmp_path, monkeypatch, session):
    tls, authority = self_signed(tmp_path)
    with Peer(replying(OK), tls) as peer:
        with pytest.raises(outbound.CallFailed, match="not trusted") as failure:
            session.get(peer.url)
        assert failure.value.never_connected
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(authority))
        with outbound.Session() as trusting:
            assert trusting.get(peer.url).text == "ok"
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "absent"))
        with outbound.Session() as lost, pytest.raises(outbound.CallFailed, match="missing file"):
            lost.get(peer.url)


def test_other_hosts_go_through_the_proxy_and_loopback_never_does(session, monkeypatch):
    with Peer(replying(OK)) as proxy, Peer(replying(OK)) as local:
        monkeypatch.setenv("HTTP_PROXY", proxy.url)
        session.get(local.url)
        session.get(f"http://localhost:{local.port}")
        session.get("http://gateway.invalid/a")
        monkeypatch.delenv("HTTP_PROXY")  # it was read once
        session.get("http://gateway.invalid/b")
    assert len(local.requests) == 2
    assert [request.split()[1] for request in proxy.requests] == [
        b"http://gateway.invalid/a",
        b"http://gateway.invalid/b",
    ]


def test_the_deadline_holds_while_a_proxy_opens_its_tunnel(session, monkeypatch):
    with Peer(TRICKLES["headers"]) as proxy:
        monkeypatch.setenv("HTTPS_PROXY", proxy.url)
        with pytest.raises(outbound.TimedOut) as failure:
            session.get("https://gateway.invalid", timeout=0.3)
    assert failure.value.never_connected


def test_loopback_is_known_however_it_is_written():
    ours = ["localhost", "LOCALHOST.", "a.localhost", "127.1", "127.9.9.9", "::1", "::ffff:7f00:1"]
    assert all(map(is_loopback, ours))
    assert not any(map(is_loopback, ["localhost.example", "10.0.0.1", "127.example", ""]))


def test_a_refused_address_is_never_connected_to():
    def refuse(address):
        raise outbound.AddressRefused(f"not {address}")

    with Peer(replying(OK)) as peer, outbound.Session(check_address=refuse) as session:
        with pytest.raises(outbound.CallFailed, match=r"not 127\.0\.0\.1") as failure:
            session.get(peer.url)
        assert failure.value.never_connected
        assert not peer.connections


def test_aborting_ends_the_calls_in_flight_and_refuses_later_ones(session):
    with Peer(hanging) as peer, ThreadPoolExecutor() as pool:
        calls = [pool.submit(session.get, peer.url) for _ in range(3)]
        wait_until(lambda: len(peer.requests) == 3)
        session.abort()
        for call in calls:
            assert isinstance(call.exception(), outbound.Aborted)
            assert not call.exception().never_connected
        session.pause(600)
        with pytest.raises(outbound.Aborted) as later:
            session.get(peer.url)
        assert later.value.never_connected


@pytest.mark.parametrize(
    ("value", "seconds"),
    [
        ("7", 7),
        (" 1.5 ", 1.5),
        ("9" * 400, 120),
        (formatdate(1_000_030, usegmt=True), 30),
        ("Mon Jan 12 13:47:10 1970", 30),
        (formatdate(5, usegmt=True), 0),
        ("-1", None),
        ("nan", None),
        ("\N{SUPERSCRIPT TWO}", None),
        ("", None),
    ],
)
def test_retry_after_is_read_as_seconds_or_as_a_date_on_the_servers_clock(value, seconds):
    response = requests.Response()
    response.headers.update({"Retry-After": value, "Date": formatdate(1_000_000, usegmt=True)})
    assert outbound.retry_after(response, at_most=120) == seconds


def test_a_session_with_its_own_authorities_trusts_no_others(tmp_path, monkeypatch):
    tls, authority = self_signed(tmp_path)
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(authority))
    with Peer(replying(OK), tls) as peer:
        with outbound.Session(tls=ssl.create_default_context(cafile=authority)) as trusting:
            assert trusting.get(peer.url).text == "ok"
        with (
            outbound.Session(tls=ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)) as wary,
            pytest.raises(outbound.CallFailed, match="not trusted"),
        ):
            wary.get(peer.url)
