"""Addresses as each family writes them. Inside the signer an address is 20 bytes."""

import re
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import base58
from eth_utils.address import is_checksum_address, to_checksum_address

TRON_PREFIX = b"\x41"
_MISTYPED = "the address fails its checksum; look for a typing error"


class AddressForm(NamedTuple):
    parse: Callable[[str], bytes]
    show: Callable[[bytes], str]


def _parse_evm(text: str) -> bytes:
    if not re.fullmatch(r"(0[xX])?[0-9a-fA-F]{40}", text):
        raise ValueError("not an EVM address (0x and 40 hex digits)")
    return bytes.fromhex(text[-40:])


def check_typing(text: str) -> None:
    """Verify the checksum of a mixed-case EVM address. It is too slow for every payer's."""
    mixed = text[2:] not in (text[2:].lower(), text[2:].upper())
    if text.startswith("0x") and mixed and not is_checksum_address(text):
        raise ValueError(_MISTYPED)


def _parse_tron(text: str) -> bytes:
    if re.fullmatch(r"(41|0x)[0-9a-fA-F]{40}", text):
        return bytes.fromhex(text[2:])
    if not re.fullmatch(r"T[1-9A-HJ-NP-Za-km-z]{33}", text):
        raise ValueError("not a TRON address (T and 33 more characters)")
    try:
        return base58.b58decode_check(text)[1:]
    except ValueError:
        raise ValueError(_MISTYPED) from None


# Every transfer in a batch names the same token and receiver.
EVM = AddressForm(_parse_evm, lru_cache(to_checksum_address))
TRON = AddressForm(_parse_tron, lambda raw: base58.b58encode_check(TRON_PREFIX + raw).decode())
FORMS = {"evm": EVM, "tvm": TRON}
