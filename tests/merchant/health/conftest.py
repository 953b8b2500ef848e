import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler

import pytest

from tests.merchant.ops.conftest import _logging_as_it_was, cli, command  # noqa: F401
from tests.merchant.stubs import Stub


@pytest.fixture
def problems(world):
    """The names that `/healthz/billing` gives."""

    def ask():
        reply = world.app.test_client().get("/healthz/billing")
        names = reply.json["problems"]
        expected = (503, "failing") if names else (200, "ok")
        assert (reply.status_code, reply.json["status"]) == expected
        assert reply.json.keys() == {"status", "problems"}
        return names

    return ask


class HostClock:
    """Real time. Add to `everywhere` to let it pass, and to `ahead` to make ours alone wrong."""

    def __init__(self):
        self.ahead = self.everywhere = 0
        self.true_time = time.time

    def __call__(self):
        return self.true_time() + self.ahead + self.everywhere


@pytest.fixture
def host_clock(monkeypatch):
    clock = HostClock()
    monotonic = time.monotonic
    monkeypatch.setattr(time, "time", clock)
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + clock.everywhere)
    monkeypatch.setattr(
        BaseHTTPRequestHandler,
        "date_time_string",
        lambda _: formatdate(clock() - clock.ahead, usegmt=True),
    )
    return clock


@pytest.fixture
def listener():
    """Starts servers that take whatever they are sent."""
    started = []

    def start(answer=lambda request: (200, b"")):
        started.append(Stub(answer))
        return started[-1]

    yield start
    for stub in started:
        stub.stop()
