"""What a wire profile may say. Every mistake in an operator's file is reported at once."""

import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import Any

from merchant.gateway import extras, names

Tables = dict[str, dict[str, Any]]

VALUE_TABLES = ("row_status", "chargeable", "callback_type", "callback_status")
CALLBACK_TYPES = ("register", "approve", "billing", "cancel")

_OF_EVERY_ROW = ("row.subscription_id", "row.user_hash", "row.next_pay_time")
_OF_A_REPORT = (*_OF_EVERY_ROW, "row.plan_id", "row.chain_id", "row.user_id", "row.wallet")
_PAGING = ("paging.page", "paging.size", "paging.rows", "paging.count")
_OF_AN_OUTCOME = ("callback.status", "callback.amount", "callback.fee", "callback.reason")
_OF_A_CALLBACK = (*_OF_A_REPORT, "row.tx_hash", *_OF_AN_OUTCOME)
# For each table under [fields], the keys that it can replace. It uses their last words.
SCOPES: dict[str, tuple[str, ...]] = {
    "subscriptions": (*_OF_A_REPORT, "row.tx_hash", "row.status", *_PAGING, "filter"),
    "chargeable": (*_OF_EVERY_ROW, "row.chargeable", *_PAGING),
    **dict.fromkeys(("callbacks", *CALLBACK_TYPES), _OF_A_CALLBACK),
}
# Billing is not safe without these, by where they are read. Any other name may be empty.
_NEEDED: dict[str | None, tuple[str, ...]] = {
    None: (
        *("envelope.code", "envelope.data", "link.subscription_id", "link.url", "callback.type"),
        *("signer.subscription_ids", "signer.user_hashes", "signer.tx_hash"),
    ),
    "subscriptions": ("row.subscription_id", "row.status", "row.next_pay_time", "paging.rows"),
    "chargeable": (*_OF_EVERY_ROW, "row.chargeable", "paging.rows"),
    **dict.fromkeys(CALLBACK_TYPES, ("row.subscription_id",)),
    "billing": ("row.subscription_id", "callback.status"),
}
_CHOICES = {
    "paging.style": ("page", "offset"),
    "format.amounts": ("units", "tokens"),
    "format.ids": ("integer", "text"),
    "format.user_id": ("text", "integer"),
}
_AT_LEAST_ONE = (
    *("paging.page_size", "paging.max_pages", "link.lifetime_seconds"),
    "callback_signature.tolerance_seconds",
)
_KINDS = {str: "text", int: "a whole number", bool: "true or false", list: "a list"}


def spelling(value: object) -> str:
    """One form for a wire value, so that 0 and "0" are equal and `false` is neither."""
    return str(value).strip().lower()


def meanings(table: Mapping[str, list[object]]) -> dict[str, str]:
    return {spelling(value): meaning for meaning, values in table.items() for value in values}


def key_in(tables: Tables, scope: str | None, key: str) -> str:
    if scope and key in SCOPES[scope]:
        name = key.rpartition(".")[2]
        for each in (scope, "callbacks") if scope in CALLBACK_TYPES else (scope,):
            if name in tables[f"fields.{each}"]:
                return f"fields.{each}.{name}"
    return key


def may_be_empty(scope: str | None, key: str) -> bool:
    return key not in (*_NEEDED[None], *_NEEDED.get(scope, ()))


def lay_over(tables: Tables, overrides: Mapping[str, Any]) -> list[str]:
    """Put each override that is well formed into `tables`, and return what is wrong with others."""
    kinds = {f"{t}.{name}": type(v) for t, values in tables.items() for name, v in values.items()}
    kinds |= {f"fields.{s}.{k.rpartition('.')[2]}": str for s in SCOPES for k in SCOPES[s]}
    found = []
    for table, values in _flat(overrides):
        if not isinstance(values, dict):
            found.append(f"{table} must stand under a [table] heading")
        elif table.startswith("extra.") and table not in tables:
            found.append(_unknown(table, "table", [t for t in tables if t.startswith("extra.")]))
        elif table.startswith("extra."):
            tables[table] = values
        else:
            for name, value in values.items():
                if (key := f"{table}.{name}") not in kinds or table not in tables:
                    found.append(_unknown(key, "key", list(kinds)))
                elif type(value := _as_kind(kinds[key], value)) is not kinds[key]:
                    found.append(f"{key} must be {_KINDS[kinds[key]]}")
                else:
                    tables[table][name] = value.lower() if key in _CHOICES else value
    return found


def problems(tables: Tables) -> list[str]:
    checks = (_routes, _names, _choices, _meanings, _patterns, _extras)
    return list(dict.fromkeys(problem for check in checks for problem in check(tables)))


def _flat(overrides: Mapping[str, Any]) -> Iterator[tuple[str, object]]:
    for table, values in overrides.items():
        if table in ("fields", "extra") and isinstance(values, dict):
            yield from ((f"{table}.{inner}", each) for inner, each in values.items())
        else:
            yield table, values


def _unknown(name: str, what: str, known: list[str]) -> str:
    hint = "".join(f"; did you mean {each}?" for each in get_close_matches(name, known, 1))
    return f"{name} is not a profile {what}{hint}"


def _as_kind(kind: type, value: object) -> Any:
    """A number or truth value may be in quotes, and a list of one needs no brackets."""
    if kind is list and not isinstance(value, list):
        return [value]
    if isinstance(value, str):
        value = value.strip()
        if kind is int and re.fullmatch(r"[0-9]{1,18}", value):
            return int(value)
        if kind is bool and value.lower() in ("true", "false"):
            return value.lower() == "true"
    return value


def _value(tables: Tables, key: str) -> Any:
    table, _, name = key.rpartition(".")
    return tables[table][name]


def _routes(tables: Tables) -> Iterator[str]:
    for name, route in tables["routes"].items():
        if not re.fullmatch(r"(GET|POST) /[\w./-]*", route):
            yield f'routes.{name} must look like "GET /path" or "POST /path"'
    for key in ("signer.evm_route", "signer.tvm_route"):
        if not _value(tables, key).startswith("/"):
            yield f"{key} must start with /"


def _names(tables: Tables) -> Iterator[str]:
    for scope, keys in _NEEDED.items():
        for key in (key_in(tables, scope, each) for each in keys):
            if not _value(tables, key):
                yield f"{key} cannot be empty: billing depends on it"
    read = ("envelope", "link", "row", "callback", *(f"fields.{scope}" for scope in SCOPES))
    keys = (*(f"{t}.{name}" for t in read for name in tables[t]), "paging.rows", "paging.count")
    for key in (*keys, "signer.tx_hash"):
        is_sent = key.endswith((".page", ".size", ".filter"))
        if isinstance(name := _value(tables, key), str) and not is_sent:
            try:
                names.check(name)
            except ValueError as error:
                yield f"{key} {error}"


def _choices(tables: Tables) -> Iterator[str]:
    for key, (one, other) in _CHOICES.items():
        if _value(tables, key) not in (one, other):
            yield f'{key} must be "{one}" or "{other}"'
    yield from (f"{key} must be at least 1" for key in _AT_LEAST_ONE if _value(tables, key) < 1)


def _meanings(tables: Tables) -> Iterator[str]:
    for table in VALUE_TABLES:
        known = meanings(tables[table])
        for meaning, values in tables[table].items():
            for value in values:
                if (other := known[spelling(value)]) != meaning:
                    yield f"{value!r} is in both {table}.{meaning} and .{other}"


def _patterns(tables: Tables) -> Iterator[str]:
    for name in ("balance", "allowance"):
        for pattern in tables["failure"][name]:
            try:
                if re.search(pattern, ""):
                    yield f"failure.{name} has a pattern that matches every reason"
            except (re.error, TypeError) as error:
                yield f"failure.{name} has a bad pattern: {error}"


def _extras(tables: Tables) -> Iterator[str]:
    paired = (tables["signer"]["subscription_ids"], tables["signer"]["user_hashes"])
    for request in extras.VARIABLES:
        for name, value in tables[f"extra.{request}"].items():
            try:
                extras.check(request, value)
            except ValueError as error:
                yield f"extra.{request}.{name} {error}"
            if request == "signer" and name in paired:
                yield f"extra.signer.{name} would replace the charges themselves"
