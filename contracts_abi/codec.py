"""ABI decoding that reads addresses as TRON's wallets write them."""

from collections.abc import Sequence
from typing import Any

from eth_abi.codec import ABIDecoder
from eth_abi.decoding import AddressDecoder
from eth_abi.registry import BaseEquals, registry


class _LastTwentyBytes(AddressDecoder):
    """TRON's prefix, 41, is often left in the padding. Its VM ignores the padding."""

    def validate_padding_bytes(self, value: Any, padding_bytes: bytes) -> None:
        pass


_registry = registry.copy()  # type: ignore[no-untyped-call]
_registry.unregister_decoder("address")
_registry.register_decoder(BaseEquals("address"), _LastTwentyBytes, label="address")  # type: ignore[no-untyped-call]
_decoder = ABIDecoder(_registry)


def decode(types: Sequence[str], data: bytes, *, strict: bool = True) -> tuple[Any, ...]:
    return _decoder.decode(types, data, strict)
