"""Named API keys."""

from typing import Literal

from pydantic import Field

from merchant import inputs
from merchant.api.routing import Call, Router
from merchant.resources import List, Resource, Time
from merchant.staff import keys
from merchant.staff.permissions import Role, needs
from merchant.storage import records

route = Router("API keys")


class ApiKey(Resource):
    id: str = Field(description="Events name the key by this")
    name: str = Field(description="What uses it")
    scope: Literal["read", "write"] = Field(description="A `read` key gets 403 for any change")
    last4: str = Field(description="The last four characters of its secret")
    created_at: Time = Field(description="When it was made")
    last_used_at: Time | None = Field(description="When it last made a call, to within a minute")
    revoked_at: Time | None = Field(description="Since when it has been refused")


class ApiKeyWithSecret(ApiKey):
    secret: str | None = Field(
        description="The bearer token. It is not stored, so an idempotent replay has null here"
    )


@route("POST", "/api_keys", 201)
@needs(Role.ADMIN)
def create_api_key(call: Call, body: keys.NewApiKey) -> ApiKeyWithSecret:
    """Only `MERCHANT_API_TOKEN` manages keys. The secret is shown once."""
    key, secret = keys.create(call.tx, body, call.now)
    fields = dict(ApiKey.model_validate(key))
    call.replay = ApiKeyWithSecret(**fields, secret=None)
    return ApiKeyWithSecret(**fields, secret=secret)


@route("GET", "/api_keys")
@needs(Role.ADMIN)
def list_api_keys(call: Call, query: inputs.Paging) -> List[ApiKey]:
    """Revoked keys are listed too."""
    return call.page(records.ApiKey, query, lambda page: list(map(ApiKey.model_validate, page)))


@route("GET", "/api_keys/{id}")
@needs(Role.ADMIN)
def read_api_key(call: Call, id: str) -> ApiKey:
    return ApiKey.model_validate(keys.require(call.tx, id))


@route("DELETE", "/api_keys/{id}")
@needs(Role.ADMIN)
def revoke_api_key(call: Call, id: str) -> ApiKey:
    """The next request with it gets 401, on every host. It cannot be undone."""
    return ApiKey.model_validate(keys.revoke(call.tx, id, call.now))
