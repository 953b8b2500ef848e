import pytest

from tests.merchant.conftest import postgres  # noqa: F401
from tests.released.files import RELEASES


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    """The folder of one release's fixtures."""
    return request.param
