import logging
from contextlib import ExitStack

import pytest
from click.testing import CliRunner

from merchant import context
from merchant.cli import main
from paycycle.serving import Server


@pytest.fixture(autouse=True)
def _logging_as_it_was():
    """A command points the log at its own standard error, which is closed afterwards."""
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    yield
    root.handlers, root.level = handlers, level


@pytest.fixture
def command():
    """Runs `paycycle-merchant` in this process, and checks its exit code."""

    def run(*arguments, env=None, code=0, **options):
        result = CliRunner().invoke(
            main, list(map(str, arguments)), env=env, catch_exceptions=False, **options
        )
        assert code in (None, result.exit_code), result.output
        return result

    return run


@pytest.fixture
def cli(command, world, monkeypatch):
    """The same, with the world's settings and clock."""
    monkeypatch.setattr(context, "SystemClock", lambda: world.clock)

    def run(*arguments, env=None, **options):
        with ExitStack() as stack:
            served = {}
            if arguments[0] == "doctor":  # which calls the merchant at its public URL
                served["MERCHANT_PUBLIC_URL"] = stack.enter_context(Server(world.app)).url
            return command(*arguments, env=world.env | served | (env or {}), **options)

    return run
