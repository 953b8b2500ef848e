"""Billing through merchant and signer on anvil, beside the most that the node can do."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from merchant.rules.calendar import DAY
from sandbox.chains import EvmChain
from sandbox.chains.rpc import to_hex
from sandbox.gateway.payers import approve_many
from sandbox.processes import wait_for
from sandbox.stack import BILLER, Stack
from scripts.benchmarks import population
from scripts.benchmarks.figures import Figure, Sizes, ratios
from scripts.benchmarks.rig import PATIENCE, falling_due, scalar

SINGLES = 10
CHARGEABLE = "/api/mer/subscribe/chargeable/list"
PAYMENTS = "SELECT count(*) FROM payments"
OPEN_BATCHES = "SELECT count(*) FROM batches WHERE state = 'pending'"


@dataclass(frozen=True)
class Round:
    seconds: float
    settled_seconds: float
    requests: int
    gas: float
    reference_seconds: float
    single_gas: float


def measure(sizes: Sizes, folder: Path) -> Iterator[Figure]:
    count, database = sizes.on_chain, folder / "merchant.db"
    population.populate(f"sqlite:///{database}", count, [population.linked], int(time.time()))
    stack = Stack(
        evm_node="anvil",
        # Otherwise anvil keeps every block's state, and soon becomes an easy limit to reach.
        anvil_flags=["--prune-history", "4"],
        folder=folder,
        merchant_env={"MERCHANT_BILL_SECONDS": "0.1", "MERCHANT_RECONCILE_SECONDS": "86400"},
        signer_poll_seconds=2,
    )
    with stack:
        # A first charge fills empty storage and costs more gas, so only renewals are measured.
        _subscribe_all(stack, count)
        _settle(stack, database, count, by_polling=True)
        if sizes.extras:
            stack.gateway.callbacks.hook = lambda callback: [0]
        rounds = [_renew(stack, database, sizes) for _ in range(sizes.rounds)]
    ours, limit = [count / r.seconds for r in rounds], [count / r.reference_seconds for r in rounds]
    yield Figure("billing_vs_limit", ratios(ours, limit), at_least=0.35)
    yield Figure(f"charges through merchant and signer, {count:,} due", ours, "/s")
    yield Figure("the same transactions straight to the node", limit, "/s")
    yield Figure("gateway requests per run", [r.requests for r in rounds])
    if sizes.extras:
        yield Figure("from due to settled in the books", [r.settled_seconds for r in rounds], "s")
    gas, single_gas = [r.gas for r in rounds], [r.single_gas for r in rounds]
    yield Figure("gas_vs_single", ratios(gas, single_gas), at_most=0.5)
    yield Figure("gas per charge in a batch", gas)
    yield Figure("gas per charge alone", single_gas)


def _subscribe_all(stack: Stack, count: int) -> None:
    gateway, notify_url = stack.gateway, f"{stack.merchant.url}/callbacks/payprotocol"
    gateway.callbacks.hook = lambda callback: []  # polling finds so many sooner
    price, interval = population.PRICE, population.INTERVAL
    plan = gateway.create_plan(population.CHAIN_ID, "Monthly", price, interval)
    users = map(population.customer_id, range(count))
    rows = [gateway.subscribe_link(plan, user, notify_url).subscription for user in users]
    approve_many(gateway, rows, funds=100 * price)


def _settle(stack: Stack, database: Path, payments: int, *, by_polling: bool) -> None:
    def booked() -> bool:
        if by_polling:
            stack.gateway.read_chain(stack.networks["evm"])
            stack.merchant.run("run-once").check_returncode()
        return bool(scalar(database, PAYMENTS) == payments)

    wait_for(booked, "the payments to be booked", PATIENCE)


def _renew(stack: Stack, database: Path, sizes: Sizes) -> Round:
    gateway, chain, network = stack.gateway, stack.evm, stack.networks["evm"]
    billing, count = network.billing, sizes.on_chain
    goal = billing.balance(billing.treasury) + count * population.PRICE
    booked = scalar(database, PAYMENTS)

    def wait_until_all_are_mined() -> None:
        while billing.balance(billing.treasury) < goal:
            stack.merchant.check()
            time.sleep(0.02)

    # A real gateway does not read the chain on our processors, so this one waits until the end.
    gateway.lagging = True
    with falling_due(database, stack.clock):
        stack.advance(32 * DAY)
        due_at, first_block = time.perf_counter(), chain.height() + 1
        before = chain.rpc("evm_snapshot")
        gateway.requests.clear()
    while not gateway.requests[CHARGEABLE]:
        time.sleep(0.002)
    start = time.perf_counter()
    wait_until_all_are_mined()
    seconds, requests = time.perf_counter() - start, gateway.requests.total()
    gateway.lagging = False
    _settle(stack, database, booked + count, by_polling=not sizes.extras)
    settled_seconds = time.perf_counter() - due_at

    # The references run on the very same state. Nobody is left to notice the chain going back.
    wait_for(lambda: not scalar(stack.directory / "signer.db", OPEN_BATCHES), "final batches")
    with network.reading:
        hashes = _sent_by_signer(chain, first_block)
        gas = _gas_used(chain, hashes) / count
        signed = [chain.rpc("eth_getRawTransactionByHash", each) for each in hashes]
        chain.rpc("evm_revert", before)
        before = chain.rpc("evm_snapshot")
        alone = list(gateway.subscriptions.values())[:SINGLES]
        single_gas = _gas_used(chain, [billing.charge(BILLER, [row.pair]) for row in alone])
        chain.rpc("evm_revert", before)
        start = time.perf_counter()
        for raw in signed:
            chain.rpc("eth_sendRawTransaction", raw)
        wait_until_all_are_mined()
        reference_seconds, network.height = time.perf_counter() - start, chain.height()
    return Round(seconds, settled_seconds, requests, gas, reference_seconds, single_gas / SINGLES)


def _sent_by_signer(chain: EvmChain, first_block: int) -> list[str]:
    numbers = range(first_block, chain.height() + 1)
    blocks = (chain.rpc("eth_getBlockByNumber", hex(number), True) for number in numbers)
    mined = (transaction for block in blocks for transaction in block["transactions"])
    return [each["hash"] for each in mined if each["from"] == to_hex(BILLER.address)]


def _gas_used(chain: EvmChain, hashes: Sequence[str]) -> int:
    return sum(int(chain.rpc("eth_getTransactionReceipt", each)["gasUsed"], 16) for each in hashes)
