"""Turning revert data into a reason that a person can read."""

from collections.abc import Mapping, Sequence
from typing import Any

from eth_abi.exceptions import DecodingError
from eth_utils.abi import collapse_if_tuple

from contracts_abi.call import selector
from contracts_abi.codec import decode

Abi = Sequence[Mapping[str, Any]]

MAX_REASON = 300
_ERROR = selector("Error(string)")
_STANDARD: tuple[tuple[str, list[str]], ...] = (
    ("Panic", ["uint256"]),
    # ERC-6093, which tokens built on OpenZeppelin 5 raise through the billing contract.
    ("ERC20InsufficientBalance", ["address", "uint256", "uint256"]),
    ("ERC20InsufficientAllowance", ["address", "uint256", "uint256"]),
    ("EnforcedPause", []),
)


def input_types(entry: Mapping[str, Any]) -> list[str]:
    return [collapse_if_tuple(dict(field)) for field in entry.get("inputs", [])]


def readable(text: bytes) -> str:
    return text[:MAX_REASON].decode(errors="replace").strip("\0 ")


class RevertReader:
    def __init__(self, abi: Abi = ()) -> None:
        custom = [(each["name"], input_types(each)) for each in abi if each.get("type") == "error"]
        self._errors = {
            selector(f"{name}({','.join(types)})"): (name, types)
            for name, types in (*_STANDARD, *custom)
        }

    def reason(self, data: bytes) -> str:
        """The empty string when the contract gave no reason."""
        if not data:
            return ""
        try:
            if data[:4] == _ERROR:
                return readable(decode(["bytes"], data[4:], strict=False)[0])
            name, types = self._errors[data[:4]]
            values = decode(types, data[4:])
        except (KeyError, DecodingError, OverflowError, ValueError):
            return f"error 0x{data[:4].hex()}"
        shown = ("0x" + each.hex() if isinstance(each, bytes) else str(each) for each in values)
        return f"{name}({', '.join(shown)})"[:MAX_REASON]
