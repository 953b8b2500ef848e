"""Column types that behave the same on SQLite and PostgreSQL."""

import json
from collections.abc import Callable
from enum import StrEnum
from typing import Any

from sqlalchemy import Dialect, Text, TypeDecorator


class Units(TypeDecorator[int]):
    """An integer of any size, kept as text: ten tokens of 18 decimals overflow 64 bits."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: int | None, dialect: Dialect) -> str | None:
        return None if value is None else str(value)

    def process_result_value(self, value: str | None, dialect: Dialect) -> int | None:
        return None if value is None else int(value)


class Json(TypeDecorator[Any]):
    """JSON kept as text, because SQLite would turn a bare 256-bit number into a float."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: Any, dialect: Dialect) -> str:
        return json.dumps(value)

    def result_processor(self, dialect: Dialect, coltype: Any) -> Callable[[str | None], Any]:
        return _from_json


def _from_json(text: str | None) -> Any:
    if text is None or text == "null":
        return None
    return {} if text == "{}" else json.loads(text)


class Choice(TypeDecorator[StrEnum]):
    impl = Text
    cache_ok = True

    def __init__(self, choices: type[StrEnum]) -> None:
        super().__init__()
        self.choices = choices

    def result_processor(self, dialect: Dialect, coltype: Any) -> Callable[[Any], StrEnum | None]:
        members: dict[str | None, StrEnum | None] = {each.value: each for each in self.choices}
        return (members | {None: None}).__getitem__
