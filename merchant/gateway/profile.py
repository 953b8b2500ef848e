"""Loading the wire profile, and checking an operator's overrides against it."""

import re
from dataclasses import dataclass
from datetime import datetime, tzinfo
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Any, Self
from zoneinfo import ZoneInfo

from merchant.rules.records import Fault
from paycycle.config import ConfigError, read_toml

DEFAULTS = Path(__file__).with_name("profile.toml")
VALUE_TABLES = ("row_status", "chargeable", "callback_type", "callback_status")
# Billing is safe without these, so an empty name may say that the gateway has no such field.
DISPENSABLE = (
    *("envelope.message", "envelope.description", "paging.page", "paging.size", "paging.count"),
    *("row.chain_id", "row.wallet", "callback.reason"),
)
_KINDS = {str: "text", int: "a whole number", bool: "true or false", list: "a list"}


def spelling(value: object) -> str:
    """One form for a wire value, so that 0 and "0" are equal and `false` is neither."""
    return str(value).strip().lower()


def _as_kind(key: str, kind: type, value: object) -> object:
    """A number or truth value may be in quotes, and a list of one needs no brackets."""
    if kind is list and not isinstance(value, list):
        return [value]
    if isinstance(value, str):
        value = value.strip()
        if kind is int and re.fullmatch(r"[0-9]{1,18}", value):
            return int(value)
        if kind is bool and value.lower() in ("true", "false"):
            return value.lower() == "true"
    if type(value) is not kind:
        raise ValueError(f"{key} must be {_KINDS[kind]}")
    return value


@dataclass(frozen=True)
class Profile:
    tables: dict[str, dict[str, Any]]

    @classmethod
    def load(cls, override: Path | None = None) -> Self:
        profile = cls(read_toml(DEFAULTS))
        if override:
            overrides = read_toml(override)
            try:
                profile._override(overrides)
                profile._check()
            except ValueError as error:
                raise ConfigError(f"{override}: {error}") from None
        return profile

    def __getitem__(self, key: str) -> Any:
        table, _, name = key.partition(".")
        return self.tables[table][name]

    def set(self, key: str, value: object) -> None:
        table, _, name = key.partition(".")
        self.tables[table][name] = value
        for cached in ("meanings", "time_zone"):
            vars(self).pop(cached, None)

    def holds(self, key: str, value: object) -> bool:
        """Whether `value` is among those listed at `key`."""
        return spelling(value) in map(spelling, self[key])

    @cached_property
    def meanings(self) -> dict[str, dict[str, str]]:
        """For each of `VALUE_TABLES`, the meaning of each wire value."""
        return {
            table: {
                spelling(value): meaning
                for meaning, values in self.tables[table].items()
                for value in values
            }
            for table in VALUE_TABLES
        }

    @cached_property
    def time_zone(self) -> tzinfo:
        name = self["format.time_zone"]
        try:
            if name.startswith(("+", "-")):
                return datetime.strptime(name, "%z").tzinfo or ZoneInfo("UTC")
            return ZoneInfo(name)
        except (ValueError, KeyError, OSError):
            raise ValueError(f"format.time_zone: {name!r} is not a known time zone") from None

    def fault(self, reason: str | None) -> Fault:
        """Whose failure a charge with this reason is. Whatever is not recognised is ours."""
        for fault in (Fault.BALANCE, Fault.ALLOWANCE):
            patterns = self[f"failure.{fault}"]
            if reason and any(re.search(pattern, reason, re.IGNORECASE) for pattern in patterns):
                return fault
        return Fault.OURS

    def _override(self, overrides: dict[str, Any]) -> None:
        known = [f"{table}.{name}" for table, values in self.tables.items() for name in values]
        for table, values in overrides.items():
            if not isinstance(values, dict):
                raise ValueError(f"{table} must stand under a [table] heading")
            for name, value in values.items():
                key = f"{table}.{name}"
                if key not in known:
                    hint = "".join(f"; did you mean {k}?" for k in get_close_matches(key, known, 1))
                    raise ValueError(f"{key} is not a profile key{hint}")
                self.set(key, _as_kind(key, type(self[key]), value))
        self.set("paging.style", self["paging.style"].lower())

    def _check(self) -> None:
        for name, route in self.tables["routes"].items():
            if not re.fullmatch(r"(GET|POST) /[\w./-]*", route):
                raise ValueError(f'routes.{name} must look like "GET /path" or "POST /path"')
        for key in ("signer.evm_route", "signer.tvm_route"):
            if not self[key].startswith("/"):
                raise ValueError(f"{key} must start with /")
        for table in ("envelope", "link", "paging", "row", "callback", "signer"):
            for name, value in self.tables[table].items():
                if value == "" and f"{table}.{name}" not in DISPENSABLE:
                    raise ValueError(f"{table}.{name} cannot be empty: billing depends on it")
        if self["paging.style"] not in ("page", "offset"):
            raise ValueError('paging.style must be "page" or "offset"')
        for key in ("paging.page_size", "callback_signature.tolerance_seconds"):
            if self[key] < 1:
                raise ValueError(f"{key} must be at least 1")
        for table in VALUE_TABLES:
            for meaning, values in self.tables[table].items():
                for value in values:
                    if (other := self.meanings[table][spelling(value)]) != meaning:
                        raise ValueError(f"{value!r} is in both {table}.{meaning} and .{other}")
        for name, patterns in self.tables["failure"].items():
            for pattern in patterns:
                try:
                    matches_anything = re.search(pattern, "")
                except (re.error, TypeError) as error:
                    raise ValueError(f"failure.{name} has a bad pattern: {error}") from None
                if matches_anything:
                    raise ValueError(f"failure.{name} has a pattern that matches every reason")
        _ = self.time_zone
