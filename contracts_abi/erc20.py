"""What a token says of a payer's funds, and of what has moved. TRC-20 says it the same way."""

from collections.abc import Iterable
from typing import NamedTuple

from eth_utils.crypto import keccak

from contracts_abi.call import selector
from contracts_abi.events import Log

_TRANSFER = keccak(text="Transfer(address,address,uint256)")
_BALANCE_OF, _ALLOWANCE = selector("balanceOf(address)"), selector("allowance(address,address)")
_PADDING = bytes(12)  # before an address of 20 bytes


class Transfer(NamedTuple):
    token: bytes
    sender: bytes
    receiver: bytes
    amount: int


def balance_of(wallet: bytes) -> bytes:
    return _BALANCE_OF + _PADDING + wallet


def allowance(wallet: bytes, spender: bytes) -> bytes:
    return _ALLOWANCE + _PADDING + wallet + _PADDING + spender


def amount(returned: bytes | None) -> int | None:
    """None when the call failed or the address is not a token."""
    return int.from_bytes(returned[:32]) if returned and len(returned) >= 32 else None


def transfers(logs: Iterable[Log]) -> list[Transfer]:
    """An NFT's event has the same name, but a fourth topic."""
    return [
        Transfer(log.address, log.topics[1][-20:], log.topics[2][-20:], int.from_bytes(log.data))
        for log in logs
        if len(log.topics) == 3 and log.topics[0] == _TRANSFER and len(log.data) == 32
    ]
