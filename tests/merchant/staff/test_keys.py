"""API keys, and the gateway's previous secret."""

import pytest

from tests.merchant import stubs
from tests.merchant.staff.conftest import bearer
from tests.merchant.staff.test_erasure import dump
from tests.merchant.world import key_of


def test_two_keys_work_side_by_side_until_one_is_revoked(world):
    old, new = bearer(world, "write", "old"), bearer(world, "write", "new")
    assert [world.request("POST", "/customers", {}, each).status_code for each in (old, new)] == [
        201,
        201,
    ]
    revoked = world.call("DELETE", f"/api_keys/{world.history('api_keys')[0]['id']}")
    assert (revoked["name"], revoked["revoked_at"]) == ("old", "2027-01-15T00:00:00Z")
    refused = world.request("GET", "/customers", headers=old)
    assert (refused.status_code, "revoked" in refused.text) == (401, True)
    assert world.request("GET", "/customers", headers=new).status_code == 200


def test_secret_is_shown_once_and_is_not_stored(world):
    request = "POST", "/api_keys", {"name": "backend", "scope": "read"}, {"Idempotency-Key": "k"}
    first, again = world.request(*request).json, world.request(*request).json
    assert again == first | {"secret": None}
    assert "secret" not in world.get(f"/api_keys/{first['id']}")
    assert first["secret"] not in dump(world)


def test_key_s_last_use_is_noted(world):
    headers = bearer(world, "read")
    assert world.history("api_keys")[0]["last_used_at"] is None
    world.request("GET", "/plans", headers=headers).close()
    assert world.history("api_keys")[0]["last_used_at"] == "2027-01-15T00:00:00Z"


@pytest.mark.parametrize(
    ("body", "param"),
    [({"name": " ", "scope": "read"}, "name"), ({"name": "a", "scope": "admin"}, "scope")],
)
def test_bad_key_is_refused_by_its_field(world, body, param):
    refused = world.request("POST", "/api_keys", body)
    assert (refused.status_code, refused.json["error"]["param"]) == (400, param)


def test_callbacks_verify_under_the_previous_secret_until_it_is_unset(world):
    approval = world.gateway.approve(key_of(world.link()))
    new, old = "n" * 32, stubs.API_SECRET
    world.restart(MER_API_SECRET=new, MER_PREVIOUS_API_SECRET=old)
    statuses = [world.callback(approval, secret=each).status_code for each in (old, new, "x" * 32)]
    assert statuses == [200, 200, 401]
    assert world.callback(approval, secret=old, age=3600).status_code == 401
    assert old in world.context.settings.secrets
    world.restart(MER_PREVIOUS_API_SECRET=None)
    assert world.callback(approval, secret=old).status_code == 401
