import pytest

from tests.merchant.mail.post import deliver, payer, turn_on
from tests.merchant.mail.server import MailServer
from tests.merchant.ops.conftest import _logging_as_it_was, cli, command  # noqa: F401
from tests.merchant.reader.conftest import chain  # noqa: F401


@pytest.fixture
def server(world):
    """Mail is on, and goes to this server."""
    with MailServer() as server:
        turn_on(world, server)
        yield server


@pytest.fixture
def subscription(world, server):
    """It was paid on 15 January, and its welcome and receipt have been sent."""
    subscription = world.active(**payer(world))
    assert len(deliver(world, server)) == 2
    return subscription
