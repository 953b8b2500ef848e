"""Making each chain's blocks, and losing the signer's transactions on the way.

No reorg reaches a final block: past that depth nothing is promised.
"""

import time
from typing import Any

from sandbox.chains.rpc import to_hex
from sandbox.stack import BILLER, Stack
from scripts.chaos_run.faults import Deck, Fault

BLOCK_SECONDS = 0.2
CONFIRMATIONS = 3
BUMP_AFTER_SECONDS = 1.5
TRON_EXPIRY_SECONDS = 600


def signers_pool(stack: Stack) -> dict[str, dict[str, Any]]:
    """The signer's `pending` and `queued` transactions by nonce."""
    pools = stack.evm.rpc("txpool_content")
    return {kind: pool.get(to_hex(BILLER.address), {}) for kind, pool in pools.items()}


class EvmMiner:
    def __init__(self, stack: Stack, deck: Deck) -> None:
        self._stack, self._rpc = stack, stack.evm.rpc
        self._reading = stack.networks["evm"].reading
        self._deck = deck
        self._rpc("evm_setIntervalMining", 0)
        self._rpc("evm_setAutomine", False)

    def step(self) -> None:
        # The gateway mines too when the clock has moved, unless this lock is held.
        with self._reading:
            pooled = self._pooled()
            fault = self._deck.draw(Fault.EVM_EVICTION, Fault.EVM_STALL) if pooled else None
            if fault is Fault.EVM_STALL:
                self._deck.played(fault, took_effect=self._stall(pooled))
            elif fault:
                victim = self._deck.random.choice(list(pooled.values()))
                evicted = self._rpc("anvil_dropTransaction", victim)
                self._deck.played(fault, took_effect=bool(evicted))
            self._reorganise()
            self._rpc("evm_mine")

    def _pooled(self) -> dict[str, str]:
        """The hashes of the signer's waiting transactions, by nonce."""
        return {nonce: each["hash"] for nonce, each in signers_pool(self._stack)["pending"].items()}

    def _stall(self, before: dict[str, str]) -> bool:
        """Mine nothing until the signer has replaced one of these. False if it does not."""
        deadline = time.monotonic() + 3 * BUMP_AFTER_SECONDS
        while time.monotonic() < deadline:
            time.sleep(BLOCK_SECONDS)
            if any(before.get(nonce, now) != now for nonce, now in self._pooled().items()):
                return True
        return False

    def _reorganise(self) -> None:
        """It comes a block's time after the last, so that the signer may have seen a receipt."""
        if not self._deck.draw(Fault.EVM_REORG):
            return
        head, depth = int(self._rpc("eth_blockNumber"), 16), CONFIRMATIONS - 1
        blocks = [self._rpc("eth_getBlockByNumber", hex(head - n), True) for n in range(depth)]
        mined = [each for block in blocks for each in block["transactions"]]
        # Nothing would send a test wallet's transaction again.
        if {each["from"] for each in mined} != {to_hex(BILLER.address)}:
            self._deck.played(Fault.EVM_REORG, took_effect=False)
            return
        self._rpc("anvil_reorg", depth, [])
        undone = self._rpc("eth_getTransactionReceipt", mined[0]["hash"]) is None
        self._deck.played(Fault.EVM_REORG, took_effect=undone)


class TronMiner:
    def __init__(self, stack: Stack, deck: Deck) -> None:
        self._node = stack.tron.node
        self._advance = stack.advance
        self._deck = deck
        self._node.hold()

    def step(self) -> None:
        node, deck = self._node, self._deck
        fault = deck.draw(Fault.TRON_EVICTION, Fault.TRON_EXPIRY) if node.pool else None
        if fault is Fault.TRON_EVICTION:
            deck.played(fault, took_effect=bool(node.evict()))
        elif fault:
            self._expire()
        with node.lock:
            unsolid = node.blocks[node.solid.number + 1 :]
            if any(block.executed for block in unsolid) and deck.draw(Fault.TRON_REORG):
                lost = node.fork(requeue=deck.random.random() < 0.5)
                deck.played(Fault.TRON_REORG, took_effect=bool(lost))
            node.produce()

    def _expire(self) -> None:
        with self._node.lock:
            waiting = list(self._node.pool)
        self._advance(TRON_EXPIRY_SECONDS + 1)
        self._node.produce()
        expired = any(txid not in self._node.mined for txid in waiting)
        self._deck.played(Fault.TRON_EXPIRY, took_effect=expired)
