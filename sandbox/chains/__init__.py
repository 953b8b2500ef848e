"""Local chains, and the reference contracts on them.

    with evm_chain(clock) as chain:         # py-evm; or node="anvil", or a node's URL
        billing = Billing.deploy(chain, "unguarded")    # token="QuietToken" is like USDT
        biller, payer = Wallet("biller"), Wallet("payer")
        billing.add_biller(biller)          # authorises it and gives it gas; see `biller.key`
        billing.create_plan(1, price=5_000_000, interval=30 * 86400)
        billing.set_balance(payer, 20_000_000)
        billing.approve(payer)
        billing.subscribe(payer, 7, user_hash, plan_id=1)
        ...                                 # bill through `chain.url`, at `billing.address`
        billing.events(), billing.balance(billing.treasury)

`tron_chain(clock)` works the same way, and `chain.node` is then a `TronNode` with controls for
faults. `chain.format(address)` writes an address in the chain's own form. `billing.enrol` sets up
thousands of payers at once. After moving the clock, call `chain.keep_time()`.

`run_anvil(*flags)` starts a bare anvil. `chain.rpc(method, *params)` calls an EVM node.
"""

import sys

from sandbox.chains.anvil import run_anvil
from sandbox.chains.billing import Billing, Event
from sandbox.chains.chain import Chain, Reverted, Wallet
from sandbox.chains.evm import EvmChain, evm_chain
from sandbox.chains.tron import TronChain, tron_chain

__all__ = [
    "Billing",
    "Chain",
    "Event",
    "EvmChain",
    "Reverted",
    "TronChain",
    "Wallet",
    "evm_chain",
    "run_anvil",
    "tron_chain",
]

# py-evm's dependency py_ecc raises the limit to 100,000, at which deeply nested JSON overflows the
# C stack and kills the process. The reference contracts call only a few levels deep.
sys.setrecursionlimit(min(sys.getrecursionlimit(), 3000))
