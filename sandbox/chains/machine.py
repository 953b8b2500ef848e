"""An EVM without a chain around it. Both local nodes run their calls on one."""

from dataclasses import dataclass
from typing import Protocol

from eth._utils.address import generate_contract_address
from eth.constants import BLANK_ROOT_HASH, ZERO_ADDRESS, ZERO_HASH32
from eth.db.atomic import AtomicDB
from eth.vm.execution_context import ExecutionContext
from eth.vm.forks.shanghai.state import ShanghaiState
from eth.vm.message import Message
from eth_typing import Address, BlockNumber

from sandbox.chains.chain import Log

NETWORK_ID = 31337
GAS_LIMIT = 30_000_000


@dataclass(frozen=True)
class Call:
    sender: bytes
    to: bytes  # empty to create a contract
    data: bytes = b""
    value: int = 0
    gas: int = GAS_LIMIT
    gas_price: int = 0

    @property
    def intrinsic_gas(self) -> int:
        zeros = self.data.count(0)
        creation = 0 if self.to else 32_000 + 2 * ((len(self.data) + 31) // 32)
        return 21_000 + creation + 4 * zeros + 16 * (len(self.data) - zeros)


@dataclass(frozen=True)
class Outcome:
    ok: bool
    output: bytes
    gas_used: int
    logs: tuple[Log, ...] = ()
    created: bytes | None = None
    refund: int = 0


class Machine(Protocol):
    """Each applied call makes a new version of the state, and older versions stay readable."""

    @property
    def version(self) -> int: ...

    def simulate(self, call: Call, timestamp: int, version: int) -> Outcome: ...

    def apply(self, call: Call, timestamp: int) -> Outcome: ...

    def rewind(self, version: int) -> None: ...

    def code(self, address: bytes) -> bytes: ...


class PyMachine:
    """py-evm, under Shanghai rules."""

    def __init__(self) -> None:
        self._db = AtomicDB()
        self._roots = [BLANK_ROOT_HASH]

    @property
    def version(self) -> int:
        return len(self._roots) - 1

    def state(self, version: int, timestamp: int = 0) -> ShanghaiState:
        context = ExecutionContext(
            coinbase=ZERO_ADDRESS,
            timestamp=timestamp,
            block_number=BlockNumber(version),
            difficulty=0,
            mix_hash=ZERO_HASH32,
            gas_limit=GAS_LIMIT,
            prev_hashes=(),
            chain_id=NETWORK_ID,
            base_fee_per_gas=0,
        )
        return ShanghaiState(self._db, context, self._roots[version])

    def simulate(self, call: Call, timestamp: int, version: int) -> Outcome:
        return _run(self.state(version, timestamp), call)

    def apply(self, call: Call, timestamp: int) -> Outcome:
        state = self.state(self.version, timestamp)
        outcome = _run(state, call)
        state.delta_balance(Address(call.sender), -outcome.gas_used * call.gas_price)
        self._keep(state)
        return outcome

    def set_balance(self, address: bytes, balance: int) -> None:
        state = self.state(self.version)
        state.set_balance(Address(address), balance)
        self._keep(state)

    def rewind(self, version: int) -> None:
        del self._roots[version + 1 :]

    def code(self, address: bytes) -> bytes:
        return self.state(self.version).get_code(Address(address))

    def _keep(self, state: ShanghaiState) -> None:
        state.persist()
        self._roots.append(state.state_root)


def _run(state: ShanghaiState, call: Call) -> Outcome:
    sender, to = Address(call.sender), Address(call.to)
    created = None if to else generate_contract_address(sender, state.get_nonce(sender))
    state.increment_nonce(sender)
    state.mark_address_warm(sender)
    state.mark_address_warm(created or to)
    message = Message(
        gas=call.gas - call.intrinsic_gas,
        to=to,
        sender=sender,
        value=call.value,
        data=call.data if to else b"",
        code=state.get_code(to) if to else call.data,
        create_address=created,  # type: ignore[arg-type]  # None is its default
    )
    context = state.get_transaction_context_class()(gas_price=call.gas_price, origin=sender)
    engine = state.computation_class
    done = (engine.apply_message if to else engine.apply_create_message)(state, message, context)
    spent = call.gas - done.get_gas_remaining()
    refund = min(done.get_gas_refund(), spent // 5)
    logs = tuple(
        Log(address, tuple(topic.to_bytes(32) for topic in topics), data)
        for address, topics, data in done.get_log_entries()
    )
    return Outcome(done.is_success, bytes(done.output), spent - refund, logs, created, refund)
