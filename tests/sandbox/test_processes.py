import subprocess
import sys

import psutil
import pytest

from sandbox.chains import run_anvil
from sandbox.errors import SandboxError
from tests.tools import require, wait_until

PARENT = """
import pathlib, sys
from sandbox.processes import Child
child = Child([sys.executable, "-c", "import time; time.sleep(100)"], pathlib.Path("child.log"))
print(child.pid, flush=True)
input()
"""


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_child_dies_even_when_its_parent_is_killed():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", PARENT], **pipes) as parent:
        pid = int(parent.stdout.readline())
        assert alive(pid)
        parent.kill()
    wait_until(lambda: not alive(pid), timeout=20)


def test_anvil_that_cannot_start_says_why():
    require("anvil")
    with pytest.raises(SandboxError, match="no-such-flag"), run_anvil("--no-such-flag"):
        pass
