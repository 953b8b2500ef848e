"""Multicall3's `aggregate3`, which makes many reads in one call and at one block."""

from collections.abc import Sequence

from eth_abi.abi import decode, encode
from eth_abi.exceptions import DecodingError

from contracts_abi.call import selector

Read = tuple[bytes, bytes]  # a contract, and the data to call it with


def aggregate(reads: Sequence[Read]) -> bytes:
    """One that fails does not fail the others."""
    calls = [(contract, True, data) for contract, data in reads]
    return selector("aggregate3((address,bool,bytes)[])") + encode(
        ["(address,bool,bytes)[]"], [calls]
    )


def results(returned: bytes, count: int) -> list[bytes] | None:
    """What each read returned, and nothing for one that failed. None if this is no such answer."""
    try:
        [found] = decode(["(bool,bytes)[]"], returned, strict=False)
    except (DecodingError, OverflowError, ValueError):
        return None
    return [data if ok else b"" for ok, data in found] if len(found) == count else None
