"""A stand-in for a TRON node. It follows java-tron's rules, but its calls run on an EVM."""

import hashlib
import threading
import time
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import get_args

from paycycle.clock import Clock
from sandbox.chains.chain import Reverted
from sandbox.chains.machine import Call, Machine, Outcome
from sandbox.chains.tron_accounts import Permission, permissions_of
from sandbox.chains.tron_resources import DAY_MS, Bill, Origin, Resource, Resources
from sandbox.chains.tron_wire import Transaction, write_address
from sandbox.errors import SandboxError

MAX_FEE_LIMIT = 15_000 * 10**6
MAX_BYTES = 500 * 1024
RESULT_BYTES = 64  # what java-tron adds to a transaction's size for its result
CPU_TIMEOUT = (
    "class org.tron.core.vm.program.Program$OutOfTimeException : "
    "CPU timeout for 'SSTORE' operation executing"
)


class Refused(SandboxError):
    """A refusal with one of java-tron's return codes."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


@dataclass(frozen=True)
class Executed:
    transaction: Transaction
    result: str
    outcome: Outcome
    energy: int
    bill: Bill = field(default_factory=Bill)


@dataclass(frozen=True, slots=True)
class Block:
    number: int
    id: bytes
    parent: bytes
    timestamp: int  # milliseconds
    version: int
    executed: tuple[Executed, ...] = ()


class TronNode:
    """Blocks are made when someone looks, so an idle node costs nothing.

    Tests may set the attributes of the first group below, and call any public method.
    """

    def __init__(
        self, machine: Machine, clock: Clock, block_seconds: float, solid_depth: int
    ) -> None:
        self.block_seconds = block_seconds
        self.energy_price = 100  # sun
        self.estimates_energy = False
        self.caches_ids = False  # java-tron's trxCacheEnable: even a refused ID is a duplicate
        self.balances: dict[bytes, int] = {}  # sun; an account exists once it is here
        # By owner and ID: the address of its one key, or a whole `Permission`.
        self.permissions: dict[bytes, dict[int, bytes | Permission]] = defaultdict(dict)
        self.lite = False  # a lite node closes its look-ups of history
        self.simulates = True  # java-tron's vm.supportConstant
        self.has_peers = True  # a node without any takes no broadcast
        self.slow_code: bytes | None = None  # a contract with this code always runs out of time

        self.lock = threading.RLock()
        self.machine = machine
        self.blocks = [Block(0, _block_id(0, b"paycycle sandbox"), bytes(32), 0, machine.version)]
        self.solid = self.blocks[0]
        self.pool: dict[bytes, Transaction] = {}
        self.mined: dict[bytes, tuple[Block, Executed]] = {}
        self.resources = Resources()
        self.origins: dict[bytes, Origin] = {}  # by contract
        self.creation_code: dict[bytes, bytes] = {}
        self._clock = clock
        self._solid_depth = solid_depth
        self._held = False
        self._timeouts = 0
        self._forks = 0
        self._cached: set[bytes] = set()
        self._sealed_at = 0.0
        self.produce(solid_depth + 1)

    @property
    def head(self) -> Block:
        return self.blocks[-1]

    def hold(self) -> None:
        """Stop making blocks. Broadcasts are still pooled."""
        with self.lock:
            self.catch_up()
            self._held = True

    def release(self) -> None:
        with self.lock:
            self._held = False
            self._sealed_at = time.monotonic()

    def produce(self, count: int = 1) -> None:
        """Make blocks now, even while held."""
        with self.lock:
            for _ in range(count):
                timestamp = self._next_timestamp()
                pooled, self.pool = self.pool.values(), {}
                done = [self._execute(each, timestamp) for each in pooled if self._valid(each)]
                self._seal(timestamp, *done)
                self._sealed_at = time.monotonic()

    def evict(self, txid: str | None = None) -> list[str]:
        """Forget one pooled transaction, or all. Returns the IDs of those forgotten."""
        with self.lock:
            gone = [each for each in self.pool if txid in (None, each.hex())]
            for each in gone:
                del self.pool[each]
            return [each.hex() for each in gone]

    def fork(self, *, requeue: bool = False) -> list[str]:
        """Replace the unsolid blocks. Returns the IDs of the broadcasts that they held.

        Those are lost, or with `requeue` go back to the pool. Calls made by `include` are kept.
        """
        with self.lock:
            orphans = self.blocks[self.solid.number + 1 :]
            del self.blocks[self.solid.number + 1 :]
            self.machine.rewind(self.solid.version)
            self._forks += 1
            lost = {}
            for block in orphans:
                kept = []
                for done in block.executed:
                    transaction = done.transaction
                    del self.mined[transaction.id]
                    if transaction.proto.signature:
                        self._settle(done, block.timestamp, sign=-1)
                        lost[transaction.id] = transaction
                    else:
                        kept.append(self._execute_free(transaction, block.timestamp))
                self._seal(block.timestamp, *kept)
            if requeue:
                self.pool = lost | self.pool
            return [each.hex() for each in lost]

    def time_out_next(self, count: int = 1) -> None:
        """End the next `count` broadcasts that are executed with OUT_OF_TIME."""
        with self.lock:
            self._timeouts = count

    def stake(self, address: bytes, **amounts: int) -> None:
        """Set the `energy` or `bandwidth` a day that an account has staked for. No TRX moves."""
        with self.lock:
            self.balances.setdefault(address, 0)
            for resource, amount in _by_resource(amounts):
                self.resources.stake(address, resource, amount)

    def delegate(self, giver: bytes, receiver: bytes, **amounts: int) -> None:
        """Set how much of its staked `energy` or `bandwidth` one account lends to another."""
        with self.lock:
            self.balances.setdefault(receiver, 0)
            for resource, amount in _by_resource(amounts):
                self.resources.delegate(giver, receiver, resource, amount)

    def use(self, address: bytes, **amounts: int) -> None:
        """Spend `energy`, `bandwidth` or `free_bandwidth`, as another transaction would."""
        with self.lock:
            for resource, amount in _by_resource(amounts):
                self.resources.use(address, resource, amount, self.head.timestamp)

    def share_energy(self, contract: bytes, caller_percent: int, limit: int = 10_000_000) -> None:
        """Let the deployer's staked energy pay the rest of each call, up to `limit` a call."""
        with self.lock:
            self.origins[contract] = Origin(self.origins[contract].address, caller_percent, limit)

    def catch_up(self) -> None:
        with self.lock:
            if self._held:
                return
            slots = int((time.monotonic() - self._sealed_at) / self.block_seconds)
            if self._clock.now() * 1000 - self.head.timestamp > (self.block_seconds + 2) * 1000:
                slots = self._solid_depth + 1  # the test clock has jumped
            # After a long silence the older slots count as missed.
            self.produce(min(slots, self._solid_depth + 1))

    def deploy(self, owner: bytes, code: bytes) -> bytes:
        with self.lock:
            timestamp = self._next_timestamp()
            outcome = self.machine.apply(Call(owner, b"", code), timestamp // 1000)
            if not outcome.ok or not outcome.created:
                raise Reverted(outcome.output)
            self._seal(timestamp)
            self.solid = self.head
            self.origins[outcome.created] = Origin(owner)
            self.creation_code[outcome.created] = code
            return outcome.created

    def include(self, sender: bytes, contract: bytes, data: bytes) -> Executed:
        """Put a call of a test wallet in a block of its own, unsigned and free of charge."""
        with self.lock:
            timestamp = self._next_timestamp()
            transaction = Transaction.build(sender, contract, data, timestamp=timestamp)
            done = self._execute_free(transaction, timestamp)
            self._seal(timestamp, done)
            return done

    def simulate(
        self, sender: bytes, contract: bytes, data: bytes, at: Block
    ) -> tuple[Outcome, int]:
        """The outcome of a call, and its energy."""
        with self.lock:
            if not self.machine.code(contract):
                raise Refused("CONTRACT_VALIDATE_ERROR", "Smart contract is not exist.")
            if not self.simulates:
                raise Refused("CONTRACT_VALIDATE_ERROR", "this node does not support constant")
            if self.machine.code(contract) == self.slow_code:
                raise Refused("OTHER_ERROR", CPU_TIMEOUT)
            call = Call(sender, contract, data)
            outcome = self.machine.simulate(call, at.timestamp // 1000, at.version)
            return outcome, outcome.gas_used - call.intrinsic_gas

    def broadcast(self, transaction: Transaction) -> None:
        with self.lock:
            if not self.has_peers:
                raise Refused("NO_CONNECTION", "No connection.")
            if self.caches_ids:
                if transaction.id in self._cached:
                    raise Refused("DUP_TRANSACTION_ERROR", "Transaction already exists.")
                self._cached.add(transaction.id)
            next_slot = self.head.timestamp + self.block_seconds * 1000
            if transaction.proto.raw_data.expiration < next_slot:
                raise _expired()
            self._check_signature(transaction)
            self._check(transaction)
            self.pool[transaction.id] = transaction

    def _check_signature(self, transaction: Transaction) -> None:
        owner, number = transaction.owner, transaction.permission_id
        permission = permissions_of(owner, self.permissions[owner]).get(number)
        signer = transaction.signer()
        if not signer:
            problem = "miss sig or contract"
        elif not permission:
            problem = "permission isn't exit"
        elif number and not permission.calls_contracts:
            problem = "Permission denied"
        elif signer not in permission.keys:
            signature = transaction.proto.signature[0].hex()
            signed = f"{signature} is signed by {write_address(signer, True)}"
            problem = f"{signed} but it is not contained of permission."
        elif permission.keys[signer] < permission.threshold:
            problem = "sig error"
        else:
            return
        raise Refused("SIGERROR", f"Validate signature error: {problem}")

    def _check(self, transaction: Transaction) -> None:
        raw, now = transaction.proto.raw_data, self.head.timestamp
        # The newest block whose number ends in these two bytes.
        number = self.head.number - (self.head.number - int.from_bytes(raw.ref_block_bytes)) % 65536
        if number < 0 or self.blocks[number].id[8:16] != raw.ref_block_hash:
            raise Refused("TAPOS_ERROR", "Tapos check error.")
        if (size := transaction.proto.ByteSize()) > MAX_BYTES:
            raise Refused("TOO_BIG_TRANSACTION_ERROR", f"Too big transaction, the size is {size}")
        if not now < raw.expiration <= now + DAY_MS:
            raise _expired()
        if transaction.id in self.pool or transaction.id in self.mined:
            raise Refused("DUP_TRANSACTION_ERROR", "Dup transaction.")
        if transaction.owner not in self.balances:
            raise _invalid(f"account [{write_address(transaction.owner, True)}] does not exist")
        if self._bandwidth(transaction, now).net_fee > self.balances[transaction.owner]:
            raise Refused("BANDWITH_ERROR", "Account resource insufficient error.")
        if not self.machine.code(transaction.contract):
            raise _invalid("No contract or not a smart contract")
        if not 0 <= raw.fee_limit <= MAX_FEE_LIMIT:
            raise _invalid(f"feeLimit must be >= 0 and <= {MAX_FEE_LIMIT}")
        if transaction.trigger.call_value:
            raise _invalid("the stand-in does not move TRX")

    def _valid(self, transaction: Transaction) -> bool:
        """A producer checks each pooled transaction again, and drops the bad ones silently."""
        try:
            self._check(transaction)
        except Refused:
            return False
        return bool(transaction.proto.raw_data.expiration >= self._next_timestamp())

    def _bandwidth(self, transaction: Transaction, timestamp: int) -> Bill:
        size = transaction.proto.ByteSize() + RESULT_BYTES
        return self.resources.bandwidth_bill(transaction.owner, size, timestamp)

    def _execute(self, transaction: Transaction, timestamp: int) -> Executed:
        caller, origin = transaction.owner, self.origins[transaction.contract]
        bill = self._bandwidth(transaction, timestamp)
        staked = self.resources.left(caller, "energy", timestamp)
        offered = self.resources.origin_energy(origin, caller, timestamp)
        # The fee limit bounds the caller's staked energy too, at the price of burning.
        allowance = min(
            staked + max(self.balances[caller] - bill.net_fee, 0) // self.energy_price,
            transaction.proto.raw_data.fee_limit // self.energy_price,
        )
        percent = origin.caller_percent
        allowance += min(offered, allowance * (100 - percent) // percent) if percent else offered

        if self._timeouts or self.machine.code(transaction.contract) == self.slow_code:
            self._timeouts = max(self._timeouts - 1, 0)
            result, outcome, energy = "OUT_OF_TIME", Outcome(False, b"", 0), allowance
        else:
            before = self.machine.version
            ran = self._execute_free(transaction, timestamp)
            result, outcome, energy = ran.result, ran.outcome, ran.energy
            if energy > allowance:
                result, outcome, energy = "OUT_OF_ENERGY", Outcome(False, b"", 0), allowance
                self.machine.rewind(before)

        shared = min(energy * (100 - percent) // 100, offered)
        own = min(energy - shared, staked)
        burnt = (energy - shared - own) * self.energy_price
        bill = replace(bill, energy_usage=own, origin_energy_usage=shared, energy_fee=burnt)
        done = Executed(transaction, result, outcome, energy, bill)
        self._settle(done, timestamp, sign=1)
        return done

    def _execute_free(self, transaction: Transaction, timestamp: int) -> Executed:
        call = Call(transaction.owner, transaction.contract, transaction.trigger.data)
        outcome = self.machine.apply(call, timestamp // 1000)
        result = "SUCCESS" if outcome.ok else "REVERT"
        return Executed(transaction, result, outcome, outcome.gas_used - call.intrinsic_gas)

    def _settle(self, done: Executed, timestamp: int, sign: int) -> None:
        caller, origin = done.transaction.owner, self.origins[done.transaction.contract]
        self.balances[caller] -= sign * done.bill.fee
        self.resources.book(done.bill, caller, origin, timestamp, sign)

    def _next_timestamp(self) -> int:
        return max(self._clock.now() * 1000, self.head.timestamp + 1)

    def _seal(self, timestamp: int, *executed: Executed) -> None:
        number, parent = self.head.number + 1, self.head.id
        block_id = _block_id(number, parent + f"{timestamp} {self._forks}".encode())
        block = Block(number, block_id, parent, timestamp, self.machine.version, executed)
        self.blocks.append(block)
        self.mined.update({done.transaction.id: (block, done) for done in executed})
        self.solid = self.blocks[max(self.solid.number, number - self._solid_depth)]


def _by_resource(amounts: dict[str, int]) -> list[tuple[Resource, int]]:
    if unknown := amounts.keys() - set(get_args(Resource)):
        raise TypeError(f"not a resource: {', '.join(sorted(unknown))}")
    return [(each, amounts[each]) for each in get_args(Resource) if each in amounts]


def _block_id(number: int, content: bytes) -> bytes:
    return number.to_bytes(8) + hashlib.sha256(content).digest()[8:]


def _expired() -> Refused:
    return Refused("TRANSACTION_EXPIRATION_ERROR", "Transaction expired")


def _invalid(problem: str) -> Refused:
    return Refused("CONTRACT_VALIDATE_ERROR", f"Contract validate error : {problem}")
