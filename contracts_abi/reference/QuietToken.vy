# pragma version 0.4.3
# pragma evm-version shanghai
"""
@title A test token that returns nothing and fails with no reason, like USDT on Ethereum
"""

import ledger

initializes: ledger
exports: ledger.__interface__


@deploy
def __init__(decimals: uint8):
    ledger.__init__(decimals)


@external
def approve(spender: address, amount: uint256):
    ledger._approve(spender, amount)


@external
def transfer(receiver: address, amount: uint256):
    assert ledger._move(msg.sender, receiver, amount)


@external
def transferFrom(sender: address, receiver: address, amount: uint256):
    assert ledger._spend(sender, amount)
    assert ledger._move(sender, receiver, amount)
