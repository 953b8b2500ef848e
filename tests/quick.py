"""The pytest plugin behind `scripts/test --quick`.

It skips a test at the moment that it starts another program: a service, a node, PostgreSQL or a
browser. Those take most of the time, and a new one needs no label to be left out. The few that
are slow within one process are marked `slow`. Unless paths are given, it keeps to the core.
"""

import subprocess
from unittest.mock import patch

import pytest

# With these, the quick form would take twice its two minutes.
BEYOND_THE_CORE = (
    "merchant/accounting",
    "merchant/clients",
    "merchant/customers",
    "merchant/dialects",
    "merchant/health",
    "merchant/mail",
    "merchant/ops",
    "merchant/reader",
    "merchant/staff",
    "merchant/web",
    "merchant/test_gathering.py",
    "merchant/test_grants.py",
    "released",
    "signer/keys",
    "signer/test_tron.py",
)


def pytest_ignore_collect(collection_path, config):
    if config.args_source is not pytest.Config.ArgsSource.ARGS:
        tests = config.rootpath / "tests"
        return any(collection_path == tests / each for each in BEYOND_THE_CORE) or None
    return None


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[each for each in items if _is_slow(each)])
    items[:] = [each for each in items if not _is_slow(each)]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol():
    with patch.object(subprocess.Popen, "__init__", _skip):
        return (yield)


def _is_slow(item):
    # Playwright starts its driver in an event loop, which a skip would leave waiting.
    return item.get_closest_marker("slow") is not None or "browser" in item.fixturenames


def _skip(*arguments, **options):
    pytest.skip("it starts another program")
