"""The sandbox's own access to the TRON stand-in. The signer reaches it over HTTP."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from paycycle.clock import Clock
from paycycle.serving import Server
from sandbox.chains import tron_api
from sandbox.chains.anvil import anvil_machine
from sandbox.chains.chain import MinedLog, Reverted, Wallet
from sandbox.chains.machine import GAS_LIMIT, Machine, PyMachine
from sandbox.chains.tron_node import TronNode
from sandbox.chains.tron_wire import write_address

GAS_MONEY = 1_000_000 * 10**6


class TronChain:
    family = "tvm"

    def __init__(self, url: str, node: TronNode, solidity_url: str | None = None) -> None:
        self.url = url
        self.solidity_url = solidity_url  # None where `url` serves /walletsolidity too
        self.node = node
        # TRON's convention: the last four bytes of the genesis block's ID.
        self.network_id = int.from_bytes(node.blocks[0].id[-4:])
        self.owner = Wallet("owner")
        self.shifted: dict[bytes, int] | None = None

    def format(self, address: bytes) -> str:
        return write_address(address, True)

    def give_gas(self, address: bytes) -> None:
        if self.node.balances.get(address, 0) < GAS_MONEY // 10:
            self.set_native_balance(address, GAS_MONEY)

    def set_native_balance(self, address: bytes, sun: int) -> None:
        with self.node.lock:
            self.node.balances[address] = sun

    def deploy(self, code: bytes) -> bytes:
        return self.node.deploy(self.owner.address, code)

    def call(self, to: bytes, data: bytes) -> bytes:
        with self.node.lock:
            self.node.catch_up()
            outcome, _ = self.node.simulate(self.owner.address, to, data, self.node.head)
        if not outcome.ok:
            raise Reverted(outcome.output)
        return outcome.output

    def transact(self, sender: Wallet, to: bytes, data: bytes) -> str:
        self.node.catch_up()
        done = self.node.include(sender.address, to, data)
        if not done.outcome.ok:
            raise Reverted(done.outcome.output)
        return done.transaction.id.hex()

    def gas_limit(self) -> int:
        return GAS_LIMIT

    def height(self) -> int:
        with self.node.lock:
            self.node.catch_up()
            return self.node.head.number

    def final_height(self) -> int:
        self.node.catch_up()
        return self.node.solid.number

    def logs(self, address: bytes, first: int, last: int) -> list[MinedLog]:
        with self.node.lock:
            blocks = self.node.blocks[first : last + 1]
        return [
            MinedLog(log, block.number, done.transaction.id.hex())
            for block in blocks
            for done in block.executed
            for log in done.outcome.logs
            if log.address == address
        ]

    def keep_time(self) -> None:
        self.node.catch_up()


@contextmanager
def tron_chain(
    clock: Clock,
    *,
    anvil: bool = False,
    block_seconds: float = 0.05,
    solid_depth: int = 3,
    two_ports: bool = False,
    port: int = 0,
) -> Iterator[TronChain]:
    """Serve the stand-in. Its calls run on py-evm, or with `anvil` on that, which is faster.

    With `two_ports` it serves /walletsolidity only at `solidity_url`, as a stock java-tron does.
    """
    with ExitStack() as stack:
        machine: Machine = stack.enter_context(anvil_machine()) if anvil else PyMachine()
        node = TronNode(machine, clock, block_seconds, solid_depth)

        def serve(*services: str) -> str:
            app = tron_api.create_app(node, services)
            return stack.enter_context(Server(app, port=port if "wallet" in services else 0)).url

        if two_ports:
            yield TronChain(serve("wallet"), node, serve("walletsolidity"))
        else:
            yield TronChain(serve(*tron_api.SERVICES), node)
