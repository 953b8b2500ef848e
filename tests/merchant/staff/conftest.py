import pytest

from merchant.staff import members
from tests.merchant.ops.conftest import _logging_as_it_was, cli, command
from tests.merchant.web.conftest import customer, operator
from tests.merchant.web.visitor import Visitor

__all__ = ["_logging_as_it_was", "cli", "command", "customer", "operator"]

PASSWORD = "correct horse battery"


@pytest.fixture(autouse=True)
def _cheap_hashes(monkeypatch):
    monkeypatch.setattr(members, "HASH_METHOD", "scrypt:1024:8:1")


@pytest.fixture
def hire(world):
    """Makes an account, and returns a visitor who is signed in to it."""

    def hire(name, role):
        new = members.NewMember(name=name, role=role)
        with world.context.database.write() as tx:
            members.create(tx, new, members.hash_password(PASSWORD), world.clock.now())
        visitor = Visitor(world.app)
        assert visitor.sign_in(PASSWORD, name=name, follow=False).status == 303
        return visitor

    return hire


def bearer(world, scope, name="backend"):
    secret = world.post("/api_keys", name=name, scope=scope)["secret"]
    return {"Authorization": f"Bearer {secret}"}
