"""Clients that the usual generators make from the OpenAPI document, at work on a real socket."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from merchant.storage.records import Event
from paycycle.serving import Server
from tests.merchant.world import API_TOKEN
from tests.tools import BIN, NODE_MODULES, missing, require

HERE = Path(__file__).parent
# As release 0.1.0 wrote them: the client must be able to read a feed that has such events.
EARLIER = (
    '{"id": "evt_0", "type": "payment.received", "created_at": "2026-01-01T00:00:00Z", "data": {}}'
)
# Two faults of the generator's own templates: its `__exit__`, and a class that shares its name
# with one of its fields.
MYPY_INI = """
[mypy]
strict = True
[mypy-paycycle_client.client]
disable_error_code = arg-type
[mypy-paycycle_client.models.error]
disable_error_code = assignment, return-value
"""


@pytest.fixture
def run(tmp_path):
    def run(*command):
        env = os.environ | {"PATH": os.pathsep.join([str(BIN), *os.get_exec_path()])}
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.fixture
def check_backend(world, tmp_path, run):
    """Leaves the document in `openapi.json`. Returns what runs a backend and checks its work."""
    (tmp_path / "openapi.json").write_bytes(world.app.test_client().get("/openapi.json").data)
    plan = world.plan(grace_days=9)
    (payment,) = world.history("payments", world.active(plan))
    world.post(f"/payments/{payment['id']}/refunds", amount="9.99")
    with world.context.database.write() as tx:
        kind = "payment.received"
        tx.add(Event(id="evt_0", type=kind, subscription_id=None, body=EARLIER, created_at=0))

    def check(*command):
        with Server(world.app) as server:
            link, refund = run(*command, server.url, API_TOKEN, plan["id"]).splitlines()
        made = world.read(world.history("subscriptions")[-1])
        assert (made["status"], made["payment_url"], refund) == ("pending", link, "9.99 USDT")
        assert made["plan"] == plan | {"name": "Renamed"}  # no default was sent along with the name

    return check


def test_python_client_is_well_typed_and_makes_a_subscription(run, check_backend, tmp_path):
    shutil.copy(HERE / "subscribe.py", tmp_path)
    run(
        *(require("openapi-python-client"), "generate", "--path", "openapi.json"),
        *("--meta", "none", "--output-path", "paycycle_client", "--fail-on-warning"),
    )
    (tmp_path / "mypy.ini").write_text(MYPY_INI)
    run(require("mypy"), f"--cache-dir={os.devnull}", "paycycle_client", "subscribe.py")
    check_backend(sys.executable, "subscribe.py")


def test_typescript_client_is_well_typed_and_makes_a_subscription(run, check_backend, tmp_path):
    if not (NODE_MODULES / "openapi-typescript").is_dir():
        missing("openapi-typescript")
    shutil.copy(HERE / "subscribe.mts", tmp_path)
    (tmp_path / "node_modules").symlink_to(NODE_MODULES)
    run(NODE_MODULES / ".bin/openapi-typescript", "openapi.json", "--output", "paycycle.ts")
    run(
        *(NODE_MODULES / ".bin/tsc", "--strict", "--skipLibCheck", "--types", "node"),
        *("--module", "nodenext", "--target", "es2022", "subscribe.mts"),
    )
    check_backend(require("node"), "subscribe.mjs")
