"""Billing through merchant and signer on anvil, beside the most that the node can do."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eth_account import Account

from contracts_abi import reference
from merchant.rules.calendar import DAY
from sandbox.chains import Billing, EvmChain, Wallet
from sandbox.chains.billing import calldata
from sandbox.chains.rpc import to_hex
from sandbox.gateway.payers import approve_many
from sandbox.processes import wait_for
from sandbox.stack import BILLER, Stack
from scripts.benchmarks import population
from scripts.benchmarks.figures import Figure, Sizes, ratios
from scripts.benchmarks.rig import PATIENCE, falling_due, scalar

FUNDS = 100 * population.PRICE
SINGLES = 10
TWIN_BILLER = Wallet("reference biller")
CHARGEABLE = "/api/mer/subscribe/chargeable/list"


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
    env = {"MERCHANT_RECONCILE_SECONDS": "86400"}
    with Stack(evm_node="anvil", folder=folder, merchant_env=env, signer_poll_seconds=2) as stack:
        twin = _subscribe_all(stack, count)
        _wait_for_payments(database, count)
        rounds = [_renew(stack, twin, database, count) for _ in range(sizes.rounds)]
    ours, limit = [count / r.seconds for r in rounds], [count / r.reference_seconds for r in rounds]
    yield Figure("billing_vs_limit", ratios(ours, limit), at_least=0.35)
    yield Figure(f"charges through merchant and signer, {count:,} due", ours, "/s")
    yield Figure("the same batches straight to the node", limit, "/s")
    yield Figure("from due to settled in the books", [r.settled_seconds for r in rounds], "s")
    yield Figure("gateway requests per run", [r.requests for r in rounds])
    gas, single_gas = [r.gas for r in rounds], [r.single_gas for r in rounds]
    yield Figure("gas_vs_single", ratios(gas, single_gas), at_most=0.5)
    yield Figure("gas per charge in a batch", gas)
    yield Figure("gas per charge alone", single_gas)


def _subscribe_all(stack: Stack, count: int) -> Billing:
    """Approve every subscription, and return a twin contract that has the same ones."""
    gateway, notify_url = stack.gateway, f"{stack.merchant.url}/callbacks/payprotocol"
    plan = gateway.create_plan(
        population.CHAIN_ID, "Monthly", population.PRICE, population.INTERVAL
    )
    rows = [
        gateway.subscribe_link(plan, population.customer_id(number), notify_url).subscription
        for number in range(count)
    ]
    twin = Billing.deploy(stack.evm)
    twin.add_biller(TWIN_BILLER)
    twin.create_plan(plan.id, plan.price, plan.interval)
    pairs = [row.pair for row in rows] + _single_pairs()
    twin.enrol(pairs, [Wallet(f"payer-{id}") for id, _ in pairs], plan.id, FUNDS)
    # A first charge fills empty storage and costs more gas, so only renewals are compared.
    for start in range(0, len(pairs), 100):
        twin.charge(TWIN_BILLER, pairs[start : start + 100])
    gateway.callbacks.hook = lambda callback: [] if "Register" in str(callback.body) else [0]
    approve_many(gateway, rows, FUNDS)
    return twin


def _renew(stack: Stack, twin: Billing, database: Path, count: int) -> Round:
    gateway, chain = stack.gateway, stack.evm
    billing = stack.networks["evm"].billing
    goal = billing.balance(billing.treasury) + count * population.PRICE
    booked = scalar(database, "SELECT count(*) FROM payments")
    first_block = chain.height() + 1

    # A real gateway does not read the chain on our processors, so this one waits until the end.
    gateway.lagging = True
    gateway.requests.clear()
    with falling_due(database, stack.clock):
        stack.advance(32 * DAY)
        due_at = time.perf_counter()
    while not gateway.requests[CHARGEABLE]:
        time.sleep(0.002)
    start = time.perf_counter()
    while billing.balance(billing.treasury) < goal:
        stack.merchant.check()
        time.sleep(0.05)
    seconds = time.perf_counter() - start
    gateway.lagging = False
    _wait_for_payments(database, booked + count)
    settled_seconds = time.perf_counter() - due_at

    batches = _sent_by_signer(chain, first_block)
    reference_seconds = _send_presigned(chain, twin, batches)
    singles = [calldata(reference.CHARGE, [id], [pair]) for id, pair in _single_pairs()]
    single_hashes = [chain.transact(TWIN_BILLER, twin.address, data) for data in singles]
    if twin.balance(twin.treasury) != goal + (goal // count) * SINGLES:
        raise RuntimeError("the reference did not make every charge")
    return Round(
        seconds=seconds,
        settled_seconds=settled_seconds,
        requests=gateway.requests.total(),
        gas=_gas_used(chain, [each["hash"] for each in batches]) / count,
        reference_seconds=reference_seconds,
        single_gas=_gas_used(chain, single_hashes) / SINGLES,
    )


def _single_pairs() -> list[tuple[int, bytes]]:
    return [(id, Wallet(f"single-{id}").key) for id in range(1, SINGLES + 1)]


def _wait_for_payments(database: Path, count: int) -> None:
    payments = "SELECT count(*) FROM payments"
    wait_for(lambda: scalar(database, payments) >= count, "the payments to be booked", PATIENCE)


def _sent_by_signer(chain: EvmChain, first_block: int) -> list[dict[str, Any]]:
    numbers = range(first_block, chain.height() + 1)
    blocks = (chain.rpc("eth_getBlockByNumber", hex(number), True) for number in numbers)
    mined = (transaction for block in blocks for transaction in block["transactions"])
    return [each for each in mined if each["from"] == to_hex(BILLER.address)]


def _send_presigned(chain: EvmChain, twin: Billing, batches: Sequence[dict[str, Any]]) -> float:
    sender = to_hex(TWIN_BILLER.address)
    nonce = int(chain.rpc("eth_getTransactionCount", sender, "latest"), 16)
    signed = []
    for index, batch in enumerate(batches):
        fields = {
            "chainId": chain.network_id,
            "nonce": nonce + index,
            "to": chain.format(twin.address),
            "data": batch["input"],
            "gas": int(batch["gas"], 16),
            "gasPrice": 10**11,
        }
        signed.append(to_hex(Account.sign_transaction(fields, TWIN_BILLER.key).raw_transaction))
    start = time.perf_counter()
    for raw in signed:
        chain.rpc("eth_sendRawTransaction", raw)
    while int(chain.rpc("eth_getTransactionCount", sender, "latest"), 16) < nonce + len(signed):
        time.sleep(0.005)
    return time.perf_counter() - start


def _gas_used(chain: EvmChain, hashes: Sequence[str]) -> int:
    return sum(int(chain.rpc("eth_getTransactionReceipt", each)["gasUsed"], 16) for each in hashes)
