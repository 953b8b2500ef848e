# pragma version 0.4.3
# pragma evm-version shanghai
"""
@title Reference billing contract
@notice A test fixture. It is not the vendor's contract, and it must never hold real money.
"""

event Subscribed:
    subscriptionId: indexed(uint256)
    userHash: bytes32
    payer: address
    planId: uint256
    nextPayTime: uint256

event Charged:
    subscriptionId: indexed(uint256)
    userHash: bytes32
    payer: address
    amount: uint256
    nextPayTime: uint256

event ChargeFailed:
    subscriptionId: indexed(uint256)
    userHash: bytes32
    reason: String[64]

event Revoked:
    subscriptionId: indexed(uint256)
    userHash: bytes32
    byPayer: bool

struct Plan:
    price: uint256
    interval: uint256
    pullAtApproval: bool

UNGUARDED: constant(uint8) = 1
ALL_OR_NOTHING: constant(uint8) = 2
# Added to the mode on a real node, whose time cannot be moved. See shiftClock.
SHIFTABLE: constant(uint8) = 128
MAX_BATCH: constant(uint256) = 500
MAX_ENROLMENT: constant(uint256) = 2500
# A one-time plan falls due again in a century, so that its charge too moves nextPayTime.
ONE_TIME: constant(uint256) = 36500 * 86400

# A subscription is one storage word: nextPayTime | active (1 bit) | plan (32) | payer (160).
PLAN_SHIFT: constant(uint256) = 160
ACTIVE: constant(uint256) = 1 << 192
TIME_SHIFT: constant(uint256) = 193

owner: public(immutable(address))
token: public(immutable(address))
treasury: public(immutable(address))
mode: public(immutable(uint8))
shiftable: immutable(bool)

paused: public(bool)
billers: public(HashMap[address, bool])
plans: public(HashMap[uint256, Plan])
records: HashMap[uint256, HashMap[bytes32, uint256]]
clockShift: int256


@deploy
def __init__(token_: address, treasury_: address, mode_: uint8):
    assert mode_ % SHIFTABLE <= ALL_OR_NOTHING, "unknown mode"
    owner = msg.sender
    token = token_
    treasury = treasury_
    mode = mode_ % SHIFTABLE
    shiftable = mode_ >= SHIFTABLE


@external
def setBiller(biller: address, allowed: bool):
    assert msg.sender == owner, "not the owner"
    self.billers[biller] = allowed


@external
def setPaused(paused: bool):
    assert msg.sender == owner, "not the owner"
    self.paused = paused


@external
def shiftClock(seconds: int256):
    """
    @notice Sets how far this contract's time is from the chain's, to follow the test clock.
    """
    assert msg.sender == owner, "not the owner"
    assert shiftable, "not shiftable"
    self.clockShift = seconds


@external
def createPlan(planId: uint32, price: uint256, interval: uint32, pullAtApproval: bool):
    """
    @param interval Seconds between payments, or 0 for a one-time plan.
    """
    key: uint256 = convert(planId, uint256)
    assert msg.sender == owner, "not the owner"
    assert price > 0, "no price"
    assert self.plans[key].price == 0, "plan exists"
    seconds: uint256 = ONE_TIME if interval == 0 else convert(interval, uint256)
    self.plans[key] = Plan(price=price, interval=seconds, pullAtApproval=pullAtApproval)


@external
def subscribe(subscriptionId: uint256, userHash: bytes32, planId: uint256):
    self._open(subscriptionId, userHash, msg.sender, planId)
    if self.plans[planId].pullAtApproval:
        assert not self.paused, "paused"
        self._charge(subscriptionId, userHash, True, self._now())


@external
def enrol(
    subscriptionIds: DynArray[uint256, MAX_ENROLMENT],
    userHashs: DynArray[bytes32, MAX_ENROLMENT],
    payers: DynArray[address, MAX_ENROLMENT],
    planId: uint256,
):
    """
    @notice Subscribes many payers without their signatures, for load tests. Pulls nothing.
    """
    assert msg.sender == owner, "not the owner"
    for i: uint256 in range(len(subscriptionIds), bound=MAX_ENROLMENT):
        self._open(subscriptionIds[i], userHashs[i], payers[i], planId)


@external
def revoke(subscriptionId: uint256, userHash: bytes32):
    record: uint256 = self.records[subscriptionId][userHash]
    assert record & ACTIVE != 0, "not active"
    byPayer: bool = msg.sender == self._payer(record)
    assert byPayer or msg.sender == owner, "not the payer"
    self.records[subscriptionId][userHash] = record ^ ACTIVE
    log Revoked(subscriptionId=subscriptionId, userHash=userHash, byPayer=byPayer)


@external
def charge(subscriptionIds: DynArray[uint256, MAX_BATCH], userHashs: DynArray[bytes32, MAX_BATCH]):
    assert self.billers[msg.sender], "not the biller"
    assert not self.paused, "paused"
    assert len(subscriptionIds) == len(userHashs), "unequal lengths"
    current: uint256 = self._now()
    for i: uint256 in range(len(subscriptionIds), bound=MAX_BATCH):
        self._charge(subscriptionIds[i], userHashs[i], mode == ALL_OR_NOTHING, current)


@view
@external
def subscription(subscriptionId: uint256, userHash: bytes32) -> (address, bool, uint256):
    """
    @return The payer, whether the subscription is active, and nextPayTime.
    """
    record: uint256 = self.records[subscriptionId][userHash]
    return self._payer(record), record & ACTIVE != 0, record >> TIME_SHIFT


@internal
def _open(subscriptionId: uint256, userHash: bytes32, payer: address, planId: uint256):
    assert self.plans[planId].price != 0, "no such plan"
    assert self.records[subscriptionId][userHash] == 0, "already subscribed"
    self.records[subscriptionId][userHash] = (
        (self._now() << TIME_SHIFT) | ACTIVE | (planId << PLAN_SHIFT) | convert(payer, uint256)
    )
    log Subscribed(
        subscriptionId=subscriptionId,
        userHash=userHash,
        payer=payer,
        planId=planId,
        nextPayTime=self._now(),
    )


@internal
def _charge(subscriptionId: uint256, userHash: bytes32, mustSucceed: bool, current: uint256):
    record: uint256 = self.records[subscriptionId][userHash]
    due: uint256 = record >> TIME_SHIFT
    if record & ACTIVE == 0:
        self._fail(subscriptionId, userHash, "not active", mustSucceed)
        return
    if mode != UNGUARDED and current < due:
        self._fail(subscriptionId, userHash, "not due", mustSucceed)
        return

    planId: uint256 = (record >> PLAN_SHIFT) & (2**32 - 1)
    price: uint256 = self.plans[planId].price
    payer: address = self._payer(record)
    pulled: bool = False
    reply: Bytes[132] = b""
    pulled, reply = raw_call(
        token,
        abi_encode(
            payer, treasury, price, method_id=method_id("transferFrom(address,address,uint256)")
        ),
        max_outsize=132,
        revert_on_failure=False,
    )
    if not pulled:
        reason: String[64] = ""
        if len(reply) >= 68:
            reason = abi_decode(slice(reply, 4, len(reply) - 4), String[64])
        self._fail(subscriptionId, userHash, reason, mustSucceed)
        return

    # The guarded modes forfeit missed cycles. The unguarded one lets them be caught up.
    step: uint256 = self.plans[planId].interval
    if mode != UNGUARDED:
        step *= (current - due) // step + 1
    self.records[subscriptionId][userHash] = record + (step << TIME_SHIFT)
    log Charged(
        subscriptionId=subscriptionId,
        userHash=userHash,
        payer=payer,
        amount=price,
        nextPayTime=due + step,
    )


@internal
def _fail(subscriptionId: uint256, userHash: bytes32, reason: String[64], mustSucceed: bool):
    if mustSucceed:
        assert len(reason) != 0  # the token gave no reason, so this reverts with no data
        raise reason
    log ChargeFailed(subscriptionId=subscriptionId, userHash=userHash, reason=reason)


@view
@internal
def _now() -> uint256:
    if shiftable:
        return convert(convert(block.timestamp, int256) + self.clockShift, uint256)
    return block.timestamp


@pure
@internal
def _payer(record: uint256) -> address:
    return convert(convert(record & (2**160 - 1), uint160), address)
