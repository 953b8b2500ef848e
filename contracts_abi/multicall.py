"""Multicall3's `aggregate3`, which makes many reads in one call and at one block.

Its two layouts are written out here, because a general ABI codec takes longer over a batch's
wallets than the node takes to read them.
"""

from collections.abc import Sequence
from itertools import accumulate

from contracts_abi.call import selector

Read = tuple[bytes, bytes]  # a contract, and the data to call it with

WORD = 32
_AGGREGATE = selector("aggregate3((address,bool,bytes)[])")


def aggregate(reads: Sequence[Read]) -> bytes:
    """One that fails does not fail the others."""
    may_fail, data_at = _words(True), _words(3 * WORD)
    calls = [
        contract.rjust(WORD, b"\0") + may_fail + data_at + _with_length(data)
        for contract, data in reads
    ]
    *offsets, _ = accumulate(map(len, calls), initial=WORD * len(calls))
    return _AGGREGATE + _words(WORD, len(calls), *offsets) + b"".join(calls)


def results(returned: bytes, count: int) -> list[bytes] | None:
    """What each read returned, and nothing for one that failed. None if this is no such answer."""
    try:
        array = _number(returned, 0)
        if _number(returned, array) != count:
            return None
        first = array + WORD
        offsets = (_number(returned, first + WORD * index) for index in range(count))
        return [_result(returned, first + offset) for offset in offsets]
    except ValueError:
        return None


def _result(returned: bytes, at: int) -> bytes:
    """Of a `(bool, bytes)`."""
    succeeded, length_at = _number(returned, at), at + _number(returned, at + WORD)
    data = _part(returned, length_at + WORD, _number(returned, length_at))
    if succeeded > 1:
        raise ValueError("not a bool")
    return data if succeeded else b""


def _words(*numbers: int) -> bytes:
    return b"".join([number.to_bytes(WORD) for number in numbers])


def _with_length(data: bytes) -> bytes:
    return len(data).to_bytes(WORD) + data + bytes(-len(data) % WORD)


def _number(returned: bytes, at: int) -> int:
    return int.from_bytes(_part(returned, at, WORD))


def _part(returned: bytes, at: int, length: int) -> bytes:
    if at + length > len(returned):
        raise ValueError("it points past its end")
    return returned[at : at + length]
