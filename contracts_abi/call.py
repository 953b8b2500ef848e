"""The billing call, whose shape comes from configuration."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from eth_abi.abi import encode, is_encodable, is_encodable_type
from eth_abi.exceptions import DecodingError, ParseError
from eth_utils.crypto import keccak

from contracts_abi.codec import decode

IDS = "$subscriptionIds"
HASHES = "$userHashs"

_SIGNATURE = re.compile(r"(?:function\s+)?([A-Za-z_$][\w$]*)\s*\(([^()]*)\)", re.ASCII)
_ID_ARRAY = re.compile(r"uint(\d+)\[\]")
_HASH_ARRAY = re.compile(r"bytes(32)?\[\]")


class AbiError(ValueError):
    """The configured function, arguments or events do not fit together."""


class Pair(NamedTuple):
    """One subscription to charge."""

    subscription_id: int
    user_hash: bytes


def selector(signature: str) -> bytes:
    return keccak(text=signature)[:4]


class BillingCall:
    """Encodes pairs as a call of one function.

    `arguments` has one entry per parameter: `IDS`, `HASHES` or a constant. It may be left out
    when the function takes only the two arrays. `parse_address` reads the chain's own form.
    """

    def __init__(
        self,
        function: str,
        arguments: Sequence[object] | None,
        parse_address: Callable[[str], bytes],
    ) -> None:
        name, self._types = _parse(function)
        self.signature = f"{name}({','.join(self._types)})"
        self.selector = selector(self.signature)
        given = list(arguments) if arguments is not None else self._infer()
        if len(given) != len(self._types):
            raise AbiError(f"arguments has {len(given)} entries for {self.signature}")
        if given.count(IDS) != 1 or given.count(HASHES) != 1:
            raise AbiError(f'arguments must hold "{IDS}" and "{HASHES}" once each')
        self._ids_at, self._hashes_at = given.index(IDS), given.index(HASHES)
        id_type = _ID_ARRAY.fullmatch(self._types[self._ids_at])
        if not id_type or not _HASH_ARRAY.fullmatch(self._types[self._hashes_at]):
            raise AbiError(f"{IDS} must be a uint array, and {HASHES} bytes32[] or bytes[]")
        self.id_bits = int(id_type[1])
        self._values: list[Any] = [
            [] if value in (IDS, HASHES) else _constant(kind, value, parse_address)
            for kind, value in zip(self._types, given, strict=True)
        ]

    def encode(self, pairs: Sequence[Pair]) -> bytes:
        values = list(self._values)
        values[self._ids_at] = [pair.subscription_id for pair in pairs]
        values[self._hashes_at] = [pair.user_hash for pair in pairs]
        return self.selector + encode(self._types, values)

    def decode(self, data: bytes) -> list[Pair] | None:
        """The pairs in `data`, or None if it is not a call of this function."""
        if data[:4] != self.selector:
            return None
        try:
            values = decode(self._types, data[4:])
            both = zip(values[self._ids_at], values[self._hashes_at], strict=True)
            return [Pair(*pair) for pair in both]
        except (DecodingError, OverflowError, ValueError):
            return None

    def would_encode(self, data: bytes) -> bool:
        """Whether we would make the same call for its pairs, whatever pads its addresses."""
        pairs = self.decode(data)
        if pairs is None or len(ours := self.encode(pairs)) != len(data):
            return False
        return decode(self._types, ours[4:]) == decode(self._types, data[4:])

    def _infer(self) -> list[object]:
        if len(self._types) != 2:
            raise AbiError(f"set arguments: {self.signature} takes more than the two arrays")
        return [IDS if _ID_ARRAY.fullmatch(kind) else HASHES for kind in self._types]


def _parse(function: str) -> tuple[str, list[str]]:
    """Accepts the form in which explorers show a function, with parameter names."""
    match = _SIGNATURE.fullmatch(function.strip())
    parameters = [part.split() for part in match[2].split(",")] if match else []
    if not match or len(parameters) < 2 or not all(parameters):
        raise AbiError('function must look like "charge(uint256[],bytes32[])"')
    types = [re.sub(r"^(u?int)\b", r"\g<1>256", words[0]) for words in parameters]
    for kind in types:
        try:
            known = is_encodable_type(kind)
        except (ParseError, ValueError):
            known = False
        if not known:
            raise AbiError(f"function has the unknown type {kind}")
    return match[1], types


def _constant(kind: str, value: Any, parse_address: Callable[[str], bytes]) -> Any:
    try:
        if kind.endswith("]") and isinstance(value, list):
            inner = kind[: kind.rindex("[")]
            value = [_constant(inner, each, parse_address) for each in value]
        elif isinstance(value, str) and kind == "address":
            value = parse_address(value)
        elif isinstance(value, str) and kind.startswith("bytes"):
            value = bytes.fromhex(value.removeprefix("0x"))
        elif isinstance(value, str) and "int" in kind:
            value = int(value, 0)  # TOML's own integers end at 64 bits
        if is_encodable(kind, value):
            return value
    except ValueError:
        pass
    raise AbiError(f"arguments holds a value that is not a valid {kind}")
