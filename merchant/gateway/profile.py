"""The wire profile: the built-in names and values, with an operator's overrides laid over them."""

import copy
import json
import re
from dataclasses import dataclass
from datetime import datetime, tzinfo
from functools import cached_property
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

from merchant.gateway import extras, profile_rules
from merchant.gateway.profile_rules import SCOPES, VALUE_TABLES, spelling
from merchant.rules.records import Fault
from paycycle.config import ConfigError, read_toml

DEFAULTS = Path(__file__).with_name("profile.toml")
# How Paycycle's signer words a failure for which neither the contract nor the token had a reason.
_NO_REASON = "failed with no reason given"


@dataclass(frozen=True)
class Profile:
    """`tables` is flat: `[fields.billing]` is the table "fields.billing"."""

    tables: dict[str, dict[str, Any]]

    @classmethod
    def load(cls, override: Path | None = None) -> Self:
        added = [*(f"fields.{s}" for s in SCOPES), *(f"extra.{r}" for r in extras.VARIABLES)]
        profile = cls(read_toml(DEFAULTS) | {table: {} for table in added})
        if override:
            problems = profile_rules.lay_over(profile.tables, read_toml(override))
            problems += profile_rules.problems(profile.tables)
            try:
                _ = profile.time_zone
            except ValueError as error:
                problems.append(str(error))
            if problems:
                raise ConfigError(f"{override}: {'; '.join(problems)}")
        return profile

    def __getitem__(self, key: str) -> Any:
        table, _, name = key.rpartition(".")
        return self.tables[table][name]

    def set(self, key: str, value: object) -> None:
        table, _, name = key.rpartition(".")
        self.tables[table][name] = value
        for cached in ("meanings", "time_zone", "_names"):
            vars(self).pop(cached, None)

    def copy(self) -> Self:
        return type(self)(copy.deepcopy(self.tables))

    def key_in(self, scope: str | None, key: str) -> str:
        """The key that is in force for one list or type of callback: its own, or else `key`."""
        return profile_rules.key_in(self.tables, scope, key)

    def name_in(self, scope: str | None, key: str) -> Any:
        if (scope, key) not in self._names:
            self._names[scope, key] = self[self.key_in(scope, key)]
        return self._names[scope, key]

    @cached_property
    def _names(self) -> dict[tuple[str | None, str], Any]:
        """What `name_in` has found, since it is asked for every field of every row."""
        return {}

    def holds(self, key: str, value: object) -> bool:
        """Whether `value` is among those listed at `key`."""
        return spelling(value) in map(spelling, self[key])

    @cached_property
    def meanings(self) -> dict[str, dict[str, str]]:
        """For each of `VALUE_TABLES`, the meaning of each wire value."""
        return {table: profile_rules.meanings(self.tables[table]) for table in VALUE_TABLES}

    @cached_property
    def time_zone(self) -> tzinfo:
        name = self["format.time_zone"]
        try:
            if name.startswith(("+", "-")):
                return datetime.strptime(name, "%z").tzinfo or ZoneInfo("UTC")
            return ZoneInfo(name)
        except (ValueError, KeyError, OSError):
            raise ValueError(f"format.time_zone: {name!r} is not a known time zone") from None

    def signed_path(self, notify_url: str) -> str:
        """The gateway signs the path that we gave it, whatever a proxy then makes of it."""
        path: str = self["callback_signature.path"] or urlsplit(notify_url).path
        return path if self["callback_signature.signs_path"] else ""

    def fault(self, reason: str | None) -> Fault:
        """Whose failure a charge with this reason is. Whatever is not recognised is ours."""
        for fault in (Fault.BALANCE, Fault.ALLOWANCE):
            patterns = self[f"failure.{fault}"]
            if reason and any(re.search(pattern, reason, re.IGNORECASE) for pattern in patterns):
                return fault
        unexplained = (reason or _NO_REASON) == _NO_REASON and self["failure.dun_without_reason"]
        return Fault.UNEXPLAINED if unexplained else Fault.OURS

    def as_toml(self) -> str:
        """A file for PAY_PROFILE, with whatever differs from the built-in profile."""
        defaults, lines = type(self).load(), []
        for table, values in self.tables.items():
            usual = defaults.tables[table]
            own = [_line(n, v) for n, v in values.items() if n not in usual or v != usual[n]]
            lines += [f"[{table}]", *own, ""] if own else []
        return "\n".join(lines)


def _line(name: str, value: object) -> str:
    return f"{name if re.fullmatch(r'[A-Za-z0-9_-]+', name) else _toml(name)} = {_toml(value)}"


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(_line(*each) for each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)  # JSON and TOML write text and numbers alike
