# pragma version 0.4.3
# pragma evm-version shanghai
"""
@title A test token that returns true, and says why it fails
"""

import ledger

initializes: ledger
exports: ledger.__interface__


@deploy
def __init__(decimals: uint8):
    ledger.__init__(decimals)


@external
def approve(spender: address, amount: uint256) -> bool:
    ledger._approve(spender, amount)
    return True


@external
def transfer(receiver: address, amount: uint256) -> bool:
    assert ledger._move(msg.sender, receiver, amount), "insufficient balance"
    return True


@external
def transferFrom(sender: address, receiver: address, amount: uint256) -> bool:
    assert ledger._spend(sender, amount), "insufficient allowance"
    assert ledger._move(sender, receiver, amount), "insufficient balance"
    return True
