import pytest

from tests.merchant.conftest import postgres  # noqa: F401
from tests.released.files import RELEASES, unpack_code


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    """The folder of one release's fixtures."""
    return request.param


@pytest.fixture
def released_code(release, tmp_path):
    """A folder from which that release's merchant and signer can be run."""
    return unpack_code(release, tmp_path / "released")
