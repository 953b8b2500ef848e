import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.loopback import sitecustomize
from tests.warm import _compile_once  # noqa: F401 - a fixture

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")

OUR_SETTINGS = ("PAY_", "MER_", "MERCHANT_", "SIGNER_", "EVM_PRIVATE_KEY", "TVM_PRIVATE_KEY")


def pytest_configure():
    for name in list(os.environ):
        if name.startswith(OUR_SETTINGS):
            del os.environ[name]
    # Python imports `sitecustomize` at start-up, so the guard also covers our child processes.
    os.environ["PYTHONPATH"] = str(Path(sitecustomize.__file__).parent)


@pytest.fixture(autouse=True)
def _empty_working_directory(tmp_path, monkeypatch):
    """Keeps a developer's own `.env` and databases out of reach."""
    monkeypatch.chdir(tmp_path)
