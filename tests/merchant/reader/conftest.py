import pytest

from tests.merchant.ops.conftest import _logging_as_it_was, cli, command  # noqa: F401
from tests.merchant.reader.chain import Chain
from tests.merchant.web.conftest import customer, operator  # noqa: F401


@pytest.fixture
def chain(world):
    chain = Chain(world)
    world.restart(MERCHANT_READER_URL=chain.url)
    yield chain
    chain.stop()


@pytest.fixture
def payer(world, chain):
    """It has paid on 15 January from a wallet that read as funded, so readings are trusted."""
    subscription = world.approved()
    chain.collect()
    return world.read(subscription)
