import os
from contextlib import ExitStack
from unittest.mock import patch

import pytest

from tests.signer.key_services import MotoKms, SoftHsm


@pytest.fixture(autouse=True)
def _no_real_aws(tmp_path):
    """Neither a developer's own account nor an instance's role is ever looked for."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    files = dict.fromkeys(
        ["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"], str(tmp_path / "none")
    )
    closed = {"AWS_EC2_METADATA_DISABLED": "true", "NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}
    with patch.dict(os.environ, kept | files | closed, clear=True):
        yield


@pytest.fixture
def softhsm(tmp_path):
    return SoftHsm(tmp_path / "softhsm")


@pytest.fixture
def kms(_no_real_aws):
    with ExitStack() as stack:
        yield MotoKms(stack)


@pytest.fixture(params=["softhsm", "kms"])
def service(request):
    return request.getfixturevalue(request.param)
