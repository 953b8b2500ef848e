"""Requests that wait for another service, and stopping while something hangs."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from flask import Flask

from paycycle import outbound, request_threads
from paycycle.serving import Server
from tests.peers import Peer, hanging
from tests.tools import wait_until


@pytest.fixture
def relay():
    """A server with two threads, whose `/slow` calls a peer that never answers."""
    app = Flask(__name__)

    @app.get("/quick")
    def quick():
        return "done"

    @app.get("/slow")
    def slow():
        try:
            with request_threads.waiting():  # the call's own is then the second
                return session.get(peer.url).text
        except (outbound.CallFailed, request_threads.TooManyWaiting) as error:
            return type(error).__name__

    with (
        Peer(hanging) as peer,
        outbound.Session(timeout=600) as session,
        Server(app, threads=2) as server,
        ThreadPoolExecutor(8) as pool,
    ):

        def get(path):
            return requests.get(server.url + path, timeout=60).text

        def hang(count):
            calls = [pool.submit(get, "/slow") for _ in range(count)]
            wait_until(lambda: len(peer.requests) == count)
            return calls

        yield get, hang
        session.abort()


def test_requests_that_wait_for_another_service_take_no_thread_from_the_rest(relay):
    get, hang = relay
    waiting = hang(6)
    assert get("/quick") == "done"
    assert not any(call.done() for call in waiting)


def test_past_the_limit_a_request_fails_instead_of_waiting(relay, monkeypatch):
    get, hang = relay
    monkeypatch.setattr(request_threads, "MOST_WAITING", 3)
    hang(3)
    assert (get("/slow"), get("/quick")) == ("TooManyWaiting", "done")


STOPPING = """
import logging, sqlite3, sys, threading
from paycycle import outbound, shutdown

shutdown.FINISH_SECONDS, shutdown.UNWIND_SECONDS = 0.1, float(sys.argv[2])
stop = shutdown.prompt_stop_signal()
print("ready", flush=True)
"""


def stopped(program, url="", unwind=0.1, ready=lambda: True):
    command = [sys.executable, "-c", STOPPING + program, url, str(unwind)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        try:
            child.stdout.readline()
            wait_until(ready)
            child.send_signal(signal.SIGTERM)
            return child.wait(60), child.stdout.read().decode().strip()
        finally:
            child.kill()


def test_sigterm_cuts_a_call_that_hangs():
    program = """
try:
    outbound.Session(timeout=600).get(sys.argv[1])
except outbound.Aborted:
    print("cut", stop.is_set())
"""
    with Peer(hanging) as peer:
        assert stopped(program, peer.url, 600, lambda: peer.requests) == (0, "cut True")


HANGS = {
    "a thread": "threading.Thread(target=threading.Event().wait).start()",
    "a log that nobody reads": "while True: logging.warning('x' * 9999)",
    "the main thread, inside a library": """
first, second = (sqlite3.connect("locked.db", timeout=600) for _ in range(2))
first.execute("BEGIN IMMEDIATE")
second.execute("BEGIN IMMEDIATE")
""",
}


@pytest.mark.parametrize("program", HANGS.values(), ids=HANGS)
def test_sigterm_ends_the_process_whatever_else_hangs(program):
    assert stopped(program) == (0, "")
