"""Finding a field in the gateway's JSON: by its plain name, or by a JMESPath expression."""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathError, JMESPathTypeError
from jmespath.functions import Functions
from jmespath.parser import ParsedResult

_PLAIN = re.compile(r"\w*")
# A name such as `tx-hash` is no expression, and is taken as it stands. One with these is a slip.
_MEANT_AS_EXPRESSION = re.compile(r"[|&()\[\]{}?`'=]")


class _Null:
    """Stands for null while we ask whether a field is there. Whatever is inside null is null."""

    def get(self, name: str) -> "_Null":
        return self


def check(name: str) -> None:
    """Raise `ValueError` for an expression that could never be evaluated."""
    if not (expression := _compile(name)):
        if _MEANT_AS_EXPRESSION.search(name):
            raise ValueError("is neither a field's name nor a JMESPath expression")
        return
    for node in _nodes(expression.parsed):
        if node["type"] == "function_expression" and node["value"] not in Functions.FUNCTION_TABLE:
            raise ValueError(f"calls {node['value']}(), which JMESPath does not have")


def find(name: str, values: Mapping[str, Any]) -> Any:
    """None if it is null or absent. A field with exactly this name wins over an expression."""
    if name in values or not (expression := _compile(name)):
        return values.get(name) if name else None
    try:
        return expression.search(values)
    except JMESPathTypeError as error:
        if error.current_value is None:
            return None
        raise ValueError(f"what {error.function_name}() takes") from None
    except (JMESPathError, ArithmeticError, RecursionError, TypeError):
        raise ValueError("something that the expression can evaluate") from None


def is_sent(name: str, values: Mapping[str, Any]) -> bool:
    """Whether the field is there, if only as null."""
    if name in values or not _compile(name):
        return bool(name) and name in values
    try:
        return find(name, values) is not None or find(name, _marked(values)) is not None
    except (ValueError, RecursionError):
        return True


def mentioned(name: str) -> set[str]:
    """Every field that a name or an expression reads."""
    if not (expression := _compile(name)):
        return {name}
    return {name, *(n["value"] for n in _nodes(expression.parsed) if n["type"] == "field")}


def flattened(values: Mapping[str, Any], depth: int = 2) -> dict[str, Any]:
    """With the fields of nested objects under their paths, such as `charge.hash`."""
    flat: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, dict) and value and depth:
            flat |= {f"{name}.{path}": each for path, each in flattened(value, depth - 1).items()}
        else:
            flat[name] = value
    return flat


@lru_cache(maxsize=512)
def _compile(name: str) -> ParsedResult | None:
    try:
        return None if _PLAIN.fullmatch(name) else jmespath.compile(name)
    except (JMESPathError, RecursionError):
        return None


def _nodes(node: Any) -> Iterator[dict[str, Any]]:
    if isinstance(node, dict):
        yield node
        for child in node["children"]:
            yield from _nodes(child)


def _marked(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _marked(each) for name, each in value.items()}
    return _Null() if value is None or value == "" else value
