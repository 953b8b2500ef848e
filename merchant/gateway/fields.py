"""One JSON object of the gateway's, whose fields are looked up by profile key."""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any, TypeVar

from merchant.gateway import names, times
from merchant.gateway.errors import MissingField, UnknownValue, WireError
from merchant.gateway.profile import Profile
from merchant.gateway.profile_rules import spelling

T = TypeVar("T")

_NUMBER = re.compile(r"[0-9]{1,19}(\.[0-9]+)?")
# Digits alone, as in 20240419152246. As milliseconds that would be the year 2611.
_COMPACT_TIME = re.compile(r"(20[0-9]{6})([0-9]{6})?")
_NO_TIME = re.compile(r"-1|0000-00-00.*")
# As seconds this is the year 5138, and as milliseconds 1973.
_MILLISECONDS_FROM = 10**11
_MICROSECONDS_FROM = 10**15


class Fields:
    """`scope` is the list or the type of callback that it is from, which may have its own names."""

    def __init__(
        self, profile: Profile, values: object, table: str, scope: str | None = None
    ) -> None:
        if not isinstance(values, dict):
            raise WireError("expected a JSON object", key=f"[{table}]", received={})
        self.profile, self.scope = profile, scope
        self.values: dict[str, Any] = values

    def name(self, key: str) -> str:
        return str(self.profile.name_in(self.scope, key))

    def is_sent(self, key: str) -> bool:
        return names.is_sent(self.name(key), self.values)

    def required(self, key: str, parse: Callable[[Any], T | None]) -> T:
        value = self.optional(key, parse)
        if value is None:
            raise self.missing(key)
        return value

    def if_named(self, key: str, parse: Callable[[Any], T | None]) -> T | None:
        """A field that is required, unless the profile says that the gateway has none."""
        return self.required(key, parse) if self.name(key) else None

    def nullable(self, key: str, parse: Callable[[Any], T | None]) -> T | None:
        """A field that may be null but must be there, so that a wrong name cannot pass for null."""
        value = self.optional(key, parse)
        must_be_sent = self.name(key) and not self.profile["format.omits_nulls"]
        if value is None and must_be_sent and not self.is_sent(key):
            raise self.missing(key)
        return value

    def contents(self, key: str, parse: Callable[[Any], T]) -> T | None:
        """The field that holds the rows. If it is absent and another has some, it is misnamed."""
        if not self.is_sent(key) and _holds_rows(self.values):
            raise self.missing(key)
        return self.nullable(key, parse)

    def optional(self, key: str, parse: Callable[[Any], T | None]) -> T | None:
        name = self.name(key)
        try:
            value = names.find(name, self.values)
        except ValueError as expected:
            raise self.wrong(key, f"{name} does not meet {expected}") from None
        if value is None or (isinstance(value, str) and not value.strip()):
            return None
        try:
            return parse(value)
        except ValueError as expected:
            raise self.wrong(key, f"{name} is {_quoted(value)}, not {expected}") from None

    def meaning(self, key: str, table: str) -> str:
        value = self.required(key, lambda value: value)
        try:
            return self.profile.meanings[table][spelling(value)]
        except KeyError:
            problem = f"{self.name(key)} has the unknown value {_quoted(value)}"
            raise UnknownValue(
                problem, key=f"[{table}]", received=self.values, value=value
            ) from None

    def time(self, value: object) -> int | None:
        """Unix seconds from seconds, milliseconds or text. Zero means that there is no time."""
        written = f"{value:f}" if _is_modest(value) else str(value).strip()
        if compact := _COMPACT_TIME.fullmatch(written):
            written = f"{compact[1]}T{compact[2] or '000000'}"
        if _NO_TIME.fullmatch(written):
            return None
        if _NUMBER.fullmatch(written):
            seconds = int(written.partition(".")[0])
            if seconds >= _MICROSECONDS_FROM:
                seconds //= 10**9 if seconds >= _MICROSECONDS_FROM * 1000 else 10**6
            elif seconds >= _MILLISECONDS_FROM:
                seconds //= 1000
        else:
            moment = times.parse(written)
            seconds = int(
                moment.replace(tzinfo=moment.tzinfo or self.profile.time_zone).timestamp()
            )
        # A date such as 9999-12-31 stands for "never", and must still be printable.
        return min(seconds, _MILLISECONDS_FROM) if seconds > 0 else None

    def wrong(self, key: str, problem: str, kind: type[WireError] = WireError) -> WireError:
        in_force = self.profile.key_in(self.scope, key)
        return kind(problem, key=in_force, received=self.values, read_as=(self.scope, key))

    def missing(self, key: str) -> WireError:
        state = "empty" if self.is_sent(key) else "missing"
        return self.wrong(key, f"{self.name(key)} is {state}", MissingField)


def _quoted(value: object) -> str:
    return f"{value}"[:80] if isinstance(value, Decimal) else f"{value!a:.80}"


def _holds_rows(value: object, depth: int = 2) -> bool:
    if isinstance(value, dict):
        return depth > 0 and any(_holds_rows(each, depth - 1) for each in value.values())
    return isinstance(value, list) and any(isinstance(each, dict) for each in value)


def _is_modest(value: object) -> bool:
    """Whether it is a number such as 1.7e9, and short enough to write out."""
    return isinstance(value, Decimal) and 0 <= value.adjusted() < 19
