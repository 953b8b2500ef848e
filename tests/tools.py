"""Outside programs that tests need, waiting on a condition, and listing a CLI's commands."""

import os
import shutil
import sys
import time
from pathlib import Path

import click
import pytest

from scripts.real_nodes import environment

BIN = Path(sys.executable).parent
ROOT = Path(__file__).parent.parent
VECTORS = ROOT / "tests/vectors"
NODE_MODULES = Path(sys.prefix) / "node/node_modules"
SLACK = int(os.environ.get(environment.SLACK, 1))


def missing(what):
    """Skip on a developer's machine, and fail in CI, where a skip would go unnoticed."""
    if os.environ.get("CI"):
        pytest.fail(f"{what} is not installed")
    pytest.skip(f"{what} is not installed")


def require(*names):
    """The path of the first of these programs that is installed."""
    search = os.pathsep.join([str(BIN), *os.get_exec_path(), "/usr/sbin"])
    for name in names:
        if path := shutil.which(name, path=search):
            return path
    return missing(names[0])


def wait_until(condition, timeout=60, pause=0.02):
    """Poll until `condition()` is truthy, and return its value."""
    deadline = time.monotonic() + timeout * SLACK
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(pause * SLACK)
    return value


def commands(group, prefix=""):
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from commands(command, f"{prefix}{name} ")
        else:
            yield prefix + name, command
