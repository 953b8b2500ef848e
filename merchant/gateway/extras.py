"""The fields that `[extra.*]` adds to what we send: constants, and variables such as `$plan_id`."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from difflib import get_close_matches
from typing import Any

OF_A_PLAN = ("plan_id", "plan_name", "chain_id", "currency_id", "amount")
# What each request knows. A list or a batch is about many users, so it has none.
VARIABLES = {
    "subscribe": (*OF_A_PLAN, "user_id", "reference"),
    "unsubscribe": (*OF_A_PLAN, "user_id", "reference", "subscription_id"),
    "subscriptions": OF_A_PLAN,
    "chargeable": OF_A_PLAN,
    "signer": (*OF_A_PLAN, "reference"),
}
_VARIABLE = re.compile(r"\$(?:\$|([A-Za-z_]\w*)|\{(\w+)\})", re.ASCII)


def variables(value: object) -> set[str]:
    texts = (each for each in _leaves(value) if isinstance(each, str))
    return {name for text in texts for m in _VARIABLE.finditer(text) if (name := m[1] or m[2])}


def check(request: str, value: object) -> None:
    for leaf in _leaves(value):
        if not (isinstance(leaf, str | int) or (isinstance(leaf, float) and math.isfinite(leaf))):
            raise ValueError("has a value that JSON cannot hold; put it in quotes")
    known = VARIABLES[request]
    for name in sorted(variables(value).difference(known)):
        if any(name in others for others in VARIABLES.values()):
            raise ValueError(f"uses ${name}, but this request has only ${', $'.join(known)}")
        hint = "".join(f"; did you mean ${each}?" for each in get_close_matches(name, known, 1))
        raise ValueError(f"uses ${name}, which is not a variable ($$ writes a dollar sign){hint}")


def fill(value: Any, look_up: Callable[[str], object]) -> Any:
    """A variable that stands alone keeps its type, so a number goes out as a number."""
    if isinstance(value, Mapping):
        return {name: fill(each, look_up) for name, each in value.items()}
    if isinstance(value, list):
        return [fill(each, look_up) for each in value]
    if not isinstance(value, str):
        return value

    def replacement(found: re.Match[str]) -> object:
        return look_up(name) if (name := found[1] or found[2]) else "$"

    whole = _VARIABLE.fullmatch(value)
    return replacement(whole) if whole else _VARIABLE.sub(lambda m: str(replacement(m)), value)


def _leaves(value: object) -> Iterator[object]:
    if isinstance(value, Mapping | list):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _leaves(each)
    else:
        yield value
