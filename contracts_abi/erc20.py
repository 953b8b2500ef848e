"""The two token reads that tell whether a payer can pay. TRC-20 has the same ones."""

from eth_abi.abi import encode

from contracts_abi.call import selector


def balance_of(wallet: bytes) -> bytes:
    return selector("balanceOf(address)") + encode(["address"], [wallet])


def allowance(wallet: bytes, spender: bytes) -> bytes:
    return selector("allowance(address,address)") + encode(["address"] * 2, [wallet, spender])


def amount(returned: bytes | None) -> int | None:
    """None when the call failed or the address is not a token."""
    return int.from_bytes(returned[:32]) if returned and len(returned) >= 32 else None
