"""Turning a request's bytes into a model, or into an error that names the field."""

import json
import math
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from merchant.rules.errors import InvalidValue

MAX_BODY_BYTES = 64 * 1024
MAX_DEPTH = 10

Model = TypeVar("Model", bound=BaseModel)


def json_object(raw: bytes) -> dict[str, Any]:
    """An empty body is an empty object."""
    try:
        document = json.loads(raw) if raw.strip() else {}
    except RecursionError:
        raise InvalidValue(None, f"the body is nested more than {MAX_DEPTH} deep") from None
    except ValueError as error:
        raise InvalidValue(None, f"the body is not valid JSON: {error}") from None
    if not isinstance(document, dict):
        raise InvalidValue(None, "the body must be a JSON object")
    return document


def parse(model: type[Model], values: dict[str, Any]) -> Model:
    for name, value in values.items():
        require_storable([name, value], ascii(name)[1:-1][:100], depth=1)
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problem = error.errors(include_input=False)[0]
        message = {"missing": "is required", "extra_forbidden": "is not a known field"}.get(
            problem["type"], problem["msg"].removeprefix("Value error, ")
        )
        raise InvalidValue(".".join(map(str, problem["loc"]))[:100], message) from None


def require_storable(value: object, param: str, depth: int = 1) -> None:
    """Refuse what JSON can spell but a database or a reply cannot hold."""
    if isinstance(value, dict | list):
        if depth > MAX_DEPTH:
            raise InvalidValue(param, f"is nested more than {MAX_DEPTH} deep")
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            require_storable(item, param, depth + 1)
    elif isinstance(value, float) and not math.isfinite(value):
        raise InvalidValue(param, "holds a number that is not finite")
    elif isinstance(value, str) and (
        "\0" in value or value != value.encode(errors="ignore").decode()
    ):
        raise InvalidValue(param, "holds a NUL character or a lone surrogate")
