"""Billing through merchant and signer on anvil or geth, beside the most that the node can do."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import psutil

from merchant.rules.calendar import DAY
from sandbox.chains import EvmChain
from sandbox.chains.rpc import to_hex
from sandbox.gateway.payers import approve_many
from sandbox.processes import wait_for
from sandbox.stack import BILLER, Stack
from scripts.benchmarks import population
from scripts.benchmarks.figures import Figure, Sizes, ratios
from scripts.benchmarks.rig import PATIENCE, Location, falling_due, scalar
from scripts.real_nodes.geth import run_geth
from scripts.real_nodes.geth_controls import controls

SINGLES = 10
SMALL_RUN = 2000
SMALL_KEY = f"billing_vs_limit_{SMALL_RUN}"
SETTINGS = {"MERCHANT_BILL_SECONDS": "0.1", "MERCHANT_RECONCILE_SECONDS": "86400"}
CHARGEABLE = "/api/mer/subscribe/chargeable/list"
PAYMENTS = "SELECT count(*) FROM payments"
FAILURE = "SELECT max(message) FROM alerts WHERE kind = 'charge_failed'"
OPEN_BATCHES = "SELECT count(*) FROM batches WHERE state = 'pending'"


@dataclass(frozen=True)
class Round:
    seconds: float
    settled_seconds: float
    requests: int
    gas: float
    reference_seconds: float
    single_gas: float  # not measured on geth
    cpu_seconds: dict[str, float]


def measure(sizes: Sizes, folder: Path) -> Iterator[Figure]:
    if sizes.geth:
        once = replace(sizes, rounds=1, on_chain=min(sizes.on_chain, SMALL_RUN), extras=False)
        yield from _speed("billing_vs_limit_geth", once, _rounds(once, folder))
        return
    rounds = _rounds(sizes, folder)
    yield from _speed("billing_vs_limit", sizes, rounds)
    if sizes.on_chain == SMALL_RUN:
        yield next(_speed(SMALL_KEY, sizes, rounds))
    if sizes.extras:
        yield Figure("from due to settled in the books", [r.settled_seconds for r in rounds], "s")
    gas, single_gas = [r.gas for r in rounds], [r.single_gas for r in rounds]
    yield Figure("gas_vs_single", ratios(gas, single_gas), at_most=0.5)
    yield Figure("gas per charge in a batch", gas)
    yield Figure("gas per charge alone", single_gas)


def measure_small(sizes: Sizes, folder: Path) -> Iterator[Figure]:
    """anvil is quickest while its state is small, so this is the harder ratio."""
    small = replace(sizes, on_chain=SMALL_RUN, extras=False)
    yield from _speed(SMALL_KEY, small, _rounds(small, folder))


def _speed(key: str, sizes: Sizes, rounds: Sequence[Round]) -> Iterator[Figure]:
    count = sizes.on_chain
    ours, limit = [count / r.seconds for r in rounds], [count / r.reference_seconds for r in rounds]
    yield Figure(key, ratios(ours, limit), at_least=0.5)
    yield Figure(f"charges through merchant and signer, {count:,} due", ours, "/s")
    yield Figure("the same transactions straight to the node", limit, "/s")
    for name in rounds[0].cpu_seconds:
        spent = [1000 * r.cpu_seconds[name] / count for r in rounds]
        yield Figure(f"CPU time for a charge: {name}", spent, "ms")
    yield Figure("gateway requests per run", [r.requests for r in rounds])


def _rounds(sizes: Sizes, folder: Path) -> list[Round]:
    count, database = sizes.on_chain, folder / "merchant.db"
    population.populate(f"sqlite:///{database}", count, [population.linked], int(time.time()))
    with ExitStack() as exits:
        stack = Stack(
            evm_node="anvil",
            # Otherwise anvil keeps every block's state, and soon becomes an easy limit to reach.
            anvil_flags=["--prune-history", "4"],
            folder=folder,
            merchant_env=SETTINGS,
            signer_poll_seconds=2,
        )
        if sizes.geth:
            geth = exits.enter_context(run_geth(sizes.geth, folder / "node"))
            stack.evm_node = exits.enter_context(controls(geth))
        exits.enter_context(stack)
        # A first charge fills empty storage and costs more gas, so only renewals are measured.
        subscribe_all(stack, count)
        settle(stack, database, count, by_polling=True)
        if sizes.extras:
            stack.gateway.callbacks.hook = lambda callback: [0]
        return [_renew(stack, database, sizes) for _ in range(sizes.rounds)]


def subscribe_all(stack: Stack, count: int) -> None:
    gateway, notify_url = stack.gateway, f"{stack.merchant.url}/callbacks/payprotocol"
    gateway.callbacks.hook = lambda callback: []  # polling finds so many sooner
    price, interval = population.PRICE, population.INTERVAL
    plan = gateway.create_plan(population.CHAIN_ID, "Monthly", price, interval)
    users = map(population.customer_id, range(count))
    rows = [gateway.subscribe_link(plan, user, notify_url).subscription for user in users]
    approve_many(gateway, rows, funds=100 * price)


def settle(stack: Stack, database: Location, payments: int, *, by_polling: bool) -> None:
    def booked() -> bool:
        if by_polling:
            stack.gateway.read_chain(stack.networks["evm"])
            stack.merchant.run("run-once").check_returncode()
        return bool(scalar(database, PAYMENTS) == payments)

    wait_for(booked, "the payments to be booked", PATIENCE)


def _renew(stack: Stack, database: Location, sizes: Sizes) -> Round:
    gateway, chain, network = stack.gateway, stack.evm, stack.networks["evm"]
    billing, count = network.billing, sizes.on_chain
    goal = billing.balance(billing.treasury) + count * population.PRICE
    booked = scalar(database, PAYMENTS)
    processes = _processes(stack, sizes.geth.name if sizes.geth else "anvil")

    def wait_until_all_are_mined() -> None:
        while billing.balance(billing.treasury) < goal:
            stack.merchant.check()
            if failure := scalar(database, FAILURE):
                raise RuntimeError(failure)
            time.sleep(0.02)

    # A real gateway does not read the chain on our processors, so this one waits until the end.
    gateway.lagging = True
    with falling_due(database, stack.clock):
        stack.advance(32 * DAY)
        due_at, first_block = time.perf_counter(), chain.height() + 1
        before = None if sizes.geth else chain.rpc("evm_snapshot")
        gateway.requests.clear()
    while not gateway.requests[CHARGEABLE]:
        time.sleep(0.002)
    start, idle = time.perf_counter(), _cpu_seconds(processes)
    wait_until_all_are_mined()
    seconds, requests = time.perf_counter() - start, gateway.requests.total()
    cpu = {name: total - idle[name] for name, total in _cpu_seconds(processes).items()}
    gateway.lagging = False
    settle(stack, database, booked + count, by_polling=not sizes.extras)
    settled_seconds = time.perf_counter() - due_at

    # The references run on the very same state.
    with _unnoticed(stack):
        hashes = sent_by_signer(chain, first_block)
        gas = gas_used(chain, hashes) / count
        signed = [chain.rpc("eth_getRawTransactionByHash", each) for each in hashes]
        if sizes.geth:
            chain.rpc("anvil_reorg", chain.height() - first_block + 1, [])
            single_gas = 0.0
        else:
            chain.rpc("evm_revert", before)
            before, single_gas = chain.rpc("evm_snapshot"), gas_alone(stack)
            chain.rpc("evm_revert", before)
        if billing.balance(billing.treasury) != goal - count * population.PRICE:
            raise RuntimeError("the chain did not return to its state before the run")
        start = time.perf_counter()
        for raw in signed:
            chain.rpc("eth_sendRawTransaction", raw)
        wait_until_all_are_mined()
        reference_seconds, network.height = time.perf_counter() - start, chain.height()
    return Round(seconds, settled_seconds, requests, gas, reference_seconds, single_gas, cpu)


@contextmanager
def _unnoticed(stack: Stack) -> Iterator[None]:
    """For turning the chain back. With its old journal, the signer would redo what that undoes."""
    wait_for(lambda: not scalar(stack.directory / "signer.db", OPEN_BATCHES), "final batches")
    stack.signer.stop()
    with stack.networks["evm"].reading:
        yield
    for part in stack.directory.glob("signer.db*"):
        part.unlink()
    stack.signer.start()


def _processes(stack: Stack, node: str) -> dict[str, psutil.Process]:
    own, name = psutil.Process(), node[:15]  # as Linux cuts it
    return {
        "merchant": psutil.Process(stack.merchant.pid),
        "signer": psutil.Process(stack.signer.pid),
        "node": next(each for each in own.children() if each.name() == name),
        "gateway and benchmark": own,
    }


def _cpu_seconds(processes: dict[str, psutil.Process]) -> dict[str, float]:
    return {name: sum(each.cpu_times()[:2]) for name, each in processes.items()}


def gas_alone(stack: Stack) -> float:
    """What a charge costs in a transaction of its own. The subscriptions must be due."""
    billing, rows = stack.networks["evm"].billing, list(stack.gateway.subscriptions.values())
    before = billing.balance(billing.treasury)
    hashes = [billing.charge(BILLER, [row.pair]) for row in rows[:SINGLES]]
    if billing.balance(billing.treasury) != before + SINGLES * population.PRICE:
        raise RuntimeError("a charge that was sent alone moved no money")
    return gas_used(stack.evm, hashes) / SINGLES


def sent_by_signer(chain: EvmChain, first_block: int) -> list[str]:
    numbers = range(first_block, chain.height() + 1)
    blocks = (chain.rpc("eth_getBlockByNumber", hex(number), True) for number in numbers)
    mined = (transaction for block in blocks for transaction in block["transactions"])
    return [each["hash"] for each in mined if each["from"] == to_hex(BILLER.address)]


def gas_used(chain: EvmChain, hashes: Sequence[str]) -> int:
    return sum(int(chain.rpc("eth_getTransactionReceipt", each)["gasUsed"], 16) for each in hashes)
