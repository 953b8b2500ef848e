# pragma version 0.4.3
"""
@notice The books that both test tokens keep.
"""

event Transfer:
    sender: indexed(address)
    receiver: indexed(address)
    value: uint256

event Approval:
    owner: indexed(address)
    spender: indexed(address)
    value: uint256

name: public(constant(String[16])) = "Sandbox dollar"
symbol: public(constant(String[4])) = "USDT"
decimals: public(immutable(uint8))
minter: immutable(address)

balanceOf: public(HashMap[address, uint256])
allowance: public(HashMap[address, HashMap[address, uint256]])


@deploy
def __init__(decimals_: uint8):
    decimals = decimals_
    minter = msg.sender


@external
def setBalance(holder: address, amount: uint256):
    assert msg.sender == minter, "not the minter"
    self.balanceOf[holder] = amount


@external
def prepare(holders: DynArray[address, 2500], amount: uint256, spender: address):
    """
    @notice Gives each holder `amount` and an unlimited allowance to `spender`, for load tests.
    """
    assert msg.sender == minter, "not the minter"
    for holder: address in holders:
        self.balanceOf[holder] = amount
        self.allowance[holder][spender] = max_value(uint256)


@internal
def _approve(spender: address, amount: uint256):
    self.allowance[msg.sender][spender] = amount
    log Approval(owner=msg.sender, spender=spender, value=amount)


@internal
def _spend(holder: address, amount: uint256) -> bool:
    allowed: uint256 = self.allowance[holder][msg.sender]
    if allowed < amount:
        return False
    if allowed != max_value(uint256):
        self.allowance[holder][msg.sender] = unsafe_sub(allowed, amount)
    return True


@internal
def _move(sender: address, receiver: address, amount: uint256) -> bool:
    held: uint256 = self.balanceOf[sender]
    if held < amount:
        return False
    self.balanceOf[sender] = unsafe_sub(held, amount)
    self.balanceOf[receiver] += amount
    log Transfer(sender=sender, receiver=receiver, value=amount)
    return True
