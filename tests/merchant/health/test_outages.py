"""Each thing that billing depends on is broken in turn, in three ways, under real processes."""

import subprocess

import pytest

from sandbox.shop import Books
from tests.merchant.health.installation import CUSTOMERS, Installation

# What the health check calls it, and what a message says.
NAMED = {
    "gateway": ("gateway", "gateway_error: "),
    "signer": ("signer", "signer_error: "),
    "node": ("node", ": node"),
    "database": ("database", "database_failing: the database"),
    "clock": ("clock", "clock_skew: the clock"),
    "worker": ("worker", "worker_stopped: "),
    ("worker", "nonsense"): ("job_failed", "job_failed: the bill job"),
    ("disk", "refusing"): ("disk", "the disk that holds the database is full"),
    "disk": ("database", "database_failing: the database"),
}


@pytest.fixture(scope="module")
def small_disk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("disk")
    mount = ["mount", "-t", "tmpfs", "-o", "size=24m", "tmpfs", folder]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("this user may not mount a file system, so none can be filled")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.fixture(scope="module")
def installation():
    """Returns one that is running: on PostgreSQL, or for the disk's faults on SQLite."""
    running = {}

    def get(url_of, key):
        if key not in running:
            while running:
                running.popitem()[1].__exit__()
            running[key] = Installation(url_of()).__enter__()
        return running[key]

    yield get
    for each in running.values():
        each.__exit__()


@pytest.fixture
def system(installation, part, fault, request, tmp_path_factory):
    if part != "disk":
        return installation(request.getfixturevalue("postgres").new_database, "postgres")
    if fault == "refusing":
        folder = request.getfixturevalue("small_disk")
    else:
        folder = tmp_path_factory.getbasetemp()
    return installation(lambda: f"sqlite:///{folder}/outages.db", folder)


@pytest.mark.parametrize("fault", ["refusing", "hanging", "nonsense"])
@pytest.mark.parametrize(
    "part", ["gateway", "signer", "node", "database", "clock", "worker", "disk"]
)
def test_a_fault_is_told_and_clears_by_itself_with_each_customer_charged_once(system, part, fault):
    name, words = NAMED.get((part, fault)) or NAMED[part]
    system.wait_until(system.is_quiet)

    with system.broken(part, fault):
        system.let_a_period_pass()
        system.wait_until(lambda: name in system.problems())
        if part == "node":
            system.wait_until(lambda: "node_down" in system.problems("signer"))
        system.wait_until(lambda: any(words in cause for cause in system.unresolved()))

    system.wait_until(system.is_quiet)
    charges = CUSTOMERS * system.periods
    system.wait_until(lambda: system.books().payments >= charges)
    assert system.books() == Books(charges, charges * 5_000_000, charges, charges * 5_000_000)
