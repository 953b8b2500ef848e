"""Finding the ABI in the files that compilers and explorers hand out."""

import json
from pathlib import Path
from typing import Any

from paycycle.config import ConfigError, decode

MAX_BYTES = 64 << 20  # a Foundry artifact carries its whole syntax tree
MAX_DEPTH = 8
# Foundry, Hardhat and Truffle; Etherscan; java-tron and TronGrid; solc's metadata.
_WRAPPERS = ("abi", "ABI", "result", "entrys", "smart_contract", "output", "data", "metadata")


def read_abi(path: Path) -> list[dict[str, Any]]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise ConfigError(f"{path} is larger than the limit of {MAX_BYTES >> 20} MiB")
    try:
        document = json.loads(decode(raw).replace("\N{NO-BREAK SPACE}", " "))
    except (ValueError, RecursionError) as error:
        where = f", at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
        raise ConfigError(f"{path} is not valid JSON{where}") from None
    found = _search(document, MAX_DEPTH)
    if len(found) > 1:
        raise ConfigError(f"{path} holds {len(found)} ABIs; keep only the billing contract's")
    if not found and document != []:
        hint = "the explorer has not verified the contract" if b"not verified" in raw else None
        raise ConfigError(f"{path} is not an ABI: {hint or 'expected a list of entries'}")
    entries = [{**entry, "type": str(entry.get("type")).lower()} for abi in found for entry in abi]
    return [_named(entry) for entry in entries if _is_complete(entry)]


def _search(value: Any, depth: int) -> list[list[dict[str, Any]]]:
    """Every ABI in `value`, or in the JSON that it holds as text."""
    if not depth:
        return []
    if isinstance(value, str):
        try:
            return _search(json.loads(value), depth - 1)
        except (ValueError, RecursionError):
            return []
    if isinstance(value, list):
        if value and all(map(_is_entry, value)):
            return [value]
        return [abi for each in value for abi in _search(each, depth - 1)]
    if not isinstance(value, dict):
        return []
    for key in _WRAPPERS:
        if found := _search(value.get(key), depth - 1):
            return found
    # solc lists its output by contract, and with standard JSON by file first.
    listed = value.get("contracts")
    files = list(listed.values()) if isinstance(listed, dict) else []
    inner = [list(each.values()) for each in files if isinstance(each, dict) and "abi" not in each]
    return _search(inner or files, depth - 1)


def _is_entry(value: Any) -> bool:
    return isinstance(value, dict) and bool(
        {"type", "inputs", "name"} & value.keys() and not {"abi", "ABI"} & value.keys()
    )


def _is_complete(entry: dict[str, Any]) -> bool:
    """TRON does not store a struct's components, without which an entry cannot be decoded."""
    return not any(
        str(field.get("type")).startswith("tuple") and "components" not in field
        for field in _inputs(entry)
    )


def _named(entry: dict[str, Any]) -> dict[str, Any]:
    """TRON leaves out what is empty: a field's name, and an event's list of fields."""
    if entry["type"] not in ("event", "error"):
        return entry
    return entry | {"inputs": [{"name": "", **field} for field in _inputs(entry)]}


def _inputs(entry: dict[str, Any]) -> list[dict[str, Any]]:
    fields = entry.get("inputs")
    return [each for each in fields if isinstance(each, dict)] if isinstance(fields, list) else []
