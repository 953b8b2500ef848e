"""Gas per charge when renewals are spread over the month, and are gathered."""

import time
from collections.abc import Iterator
from pathlib import Path

from merchant.rules.calendar import DAY, HOUR
from sandbox.processes import wait_for
from sandbox.stack import Stack
from scripts.benchmarks import on_chain, population
from scripts.benchmarks.figures import Figure, Sizes
from scripts.benchmarks.rig import PATIENCE, scalar

SUBSCRIBERS = 1000
GATHER_HOURS = 24
LAST_RUN = "SELECT coalesce(max(started_at), 0) FROM jobs WHERE id = 'bill'"
IN_FLIGHT = "SELECT count(*) FROM attempts WHERE closed_at IS NULL"
LONGEST_WAIT = """
    SELECT max(attempts.created_at - period_start) FROM attempts
    JOIN intents ON intents.id = intent_id WHERE period_start > {since}
"""


def measure(sizes: Sizes, folder: Path) -> Iterator[Figure]:
    # Everyone first pays near the end of the contract's first cycle, each with an anchor of their
    # own within the month before. That spreads the renewals without living through that month.
    database, lead = folder / "merchant.db", population.INTERVAL - HOUR
    start = int(time.time()) + lead
    stories, url = [population.anchored], f"sqlite:///{database}"
    population.populate(url, SUBSCRIBERS, stories, start, spread=lead)
    env = {"MERCHANT_GATHER_HOURS": str(GATHER_HOURS), "MERCHANT_BILL_SECONDS": "0.02"}
    with Stack(evm_node="anvil", folder=folder, merchant_env=on_chain.SETTINGS | env) as stack:
        stack.merchant.stop()
        on_chain.subscribe_all(stack, SUBSCRIBERS)
        stack.advance(lead)
        stack.merchant.start()
        on_chain.settle(stack, database, SUBSCRIBERS, by_polling=True)
        stack.gateway.callbacks.hook = lambda callback: [0]
        first_block, since = stack.evm.height() + 1, stack.clock.now()
        for _ in range(24 * sizes.spread_days):
            _pass_an_hour(stack, database)
        while scalar(database, on_chain.PAYMENTS) == SUBSCRIBERS:  # after a short month
            _pass_an_hour(stack, database)
        charges = scalar(database, on_chain.PAYMENTS) - SUBSCRIBERS
        hashes = on_chain.sent_by_signer(stack.evm, first_block)
        gas = on_chain.gas_used(stack.evm, hashes) / charges
        stack.merchant.stop()
        stack.signer.stop()
        stack.advance(2 * population.INTERVAL + DAY)
        single_gas = on_chain.gas_alone(stack)
    yield Figure("gas_spread_vs_single", [gas / single_gas], at_most=0.5)
    yield Figure(f"gas per charge, gathered for {GATHER_HOURS} hours", [gas])
    yield Figure("gas per charge alone", [single_gas])
    yield Figure(f"renewals in {sizes.spread_days} days", [charges])
    yield Figure("transactions", [len(hashes)])
    longest = scalar(database, LONGEST_WAIT.format(since=since))
    yield Figure("the longest wait, to the next hour", [longest / HOUR], "h")


def _pass_an_hour(stack: Stack, database: Path) -> None:
    stack.advance(HOUR)
    moved_at = time.time()
    wait_for(lambda: scalar(database, LAST_RUN) > moved_at, "a billing run", PATIENCE)
    wait_for(lambda: not scalar(database, IN_FLIGHT), "its charges to settle", PATIENCE)
