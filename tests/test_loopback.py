"""The guard is tried by raising the audit event that a socket would, so nothing is contacted."""

import subprocess
import sys

import pytest


def test_this_process_refuses_what_is_not_loopback():
    sys.audit("socket.connect", None, ("127.0.0.1", 80))
    with pytest.raises(RuntimeError, match="only reach loopback"):
        sys.audit("socket.connect", None, ("192.0.2.1", 80))
    with pytest.raises(RuntimeError, match="only reach loopback"):
        sys.audit("socket.getaddrinfo", "host.invalid", 80, 0, 0, 0)


def test_child_processes_do_too():
    program = "import sys; sys.audit('socket.connect', None, ('192.0.2.1', 80))"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "NotLoopback" in done.stderr
