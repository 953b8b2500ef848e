"""TRON, as the core sees it."""

import math
import time
from collections.abc import Iterator, Sequence

from tronpy.keys import PrivateKey

from contracts_abi.call import Pair
from signer.addresses import TRON
from signer.alerts import Kind, Trouble
from signer.batches import Batch, Transaction
from signer.chain import Draft, PastCall, Reverted, Step, TooHeavy
from signer.config import TronConfig
from signer.contract import Contract
from signer.tron.follower import Follower
from signer.tron.node import Node, Prices, Simulation
from signer.tron.transaction import Call

ENVELOPE_BYTES = 300  # an upper bound on all that bandwidth is paid for, besides the call's data


class TronChain:
    def __init__(self, config: TronConfig, contract: Contract, key: bytes, node: Node) -> None:
        self._config = config
        self._contract = contract
        self._key = key
        self._node = node
        self.address: str = config.owner or PrivateKey(key).public_key.to_base58check_address()
        self._owner = TRON.parse(self.address)
        self._follower = Follower(config, contract, node, self._rebuild)

    def batch_limit(self) -> int:
        return self._config.batch_size  # the real bound is CPU time, which only a failure shows

    def balance(self) -> int:
        return self._node.balance(self._owner)

    def code(self, address: bytes) -> bytes:
        return self._node.code(address)

    def implementation(self, proxy: bytes) -> bytes | None:
        return None  # the HTTP API cannot read storage

    def past_call(self, tx_hash: str) -> PastCall | None:
        return self._node.past_call(tx_hash)

    def read(self, contract: bytes, data: bytes) -> bytes:
        return self._run(contract, data).output

    def _run(self, contract: bytes, data: bytes) -> Simulation:
        simulation = self._node.simulate(self._owner, contract, data)
        if not simulation.succeeded:
            raise Reverted(self._contract.reverts.reason(simulation.output))
        return simulation

    def prepare(self, pairs: Sequence[Pair]) -> Draft:
        address, data = self._contract.address, self._contract.call.encode(pairs)
        simulation = self._run(address, data)
        verdicts = self._contract.judge(pairs, simulation.logs)
        # An estimate is content with a starved inner call, so it may only raise the figure.
        energy = max(simulation.energy, self._node.estimate(self._owner, address, data) or 0)
        prices = self._node.prices()
        fee_limit = self._fee_limit(energy, prices, len(pairs))
        max_cost = fee_limit + (len(data) + ENVELOPE_BYTES) * prices.byte
        funds = self.balance() + self._node.staked_energy(self._owner) * prices.energy
        solid, head = self._node.solid_head(), self._node.head()
        expiration = head.timestamp + int(self._config.expiry_seconds * 1000)

        def sign(chosen: Sequence[Pair], last_nonce: int | None) -> Transaction:
            call = Call(
                owner=self._owner,
                contract=address,
                data=self._contract.call.encode(chosen),
                permission_id=self._config.permission_id,
                ref_block_id=solid.id,
                timestamp=int(time.time() * 1000),  # nodes ignore it; it keeps IDs apart
                expiration=expiration,
                fee_limit=fee_limit,
            )
            terms = {"ref_block": solid.number, "expiration": expiration, "fee_limit": fee_limit}
            return Transaction(call.id().hex(), call.signed(self._key), max_cost, terms)

        failures = {pair: each.reason for pair, each in verdicts.items() if not each.charged}
        return Draft(sign, max_cost, funds, failures=failures)

    def _fee_limit(self, energy: int, prices: Prices, items: int) -> int:
        """No more than needed, because a timeout burns all of it."""
        cap = self._config.units(self._config.max_fee_limit)
        cap = min(cap, prices.max_fee_limit or cap)
        wanted = math.ceil(energy * self._config.energy_margin) * prices.energy
        if wanted <= cap:
            return wanted
        if wanted // items <= cap:
            raise TooHeavy
        each = self._config.coins(wanted // items)
        raise Trouble(Kind.FEE_CAP, f"one charge needs {each} TRX, which is above max_fee_limit")

    def _rebuild(self, batch: Batch) -> Transaction | None:
        """None if the batch would no longer go through as it stands."""
        try:
            draft = self.prepare(batch.pairs)
        except (Reverted, TooHeavy):
            return None
        except Trouble as trouble:
            if trouble.kind is Kind.FEE_CAP:
                return None
            raise
        if draft.failures or draft.max_cost > draft.funds:
            return None
        return draft.sign(batch.pairs, None)

    def broadcast(self, transaction: Transaction) -> None:
        code, message = self._node.broadcast(transaction.raw)
        # "Duplicate" is also said of a transaction that was refused, so it proves nothing.
        if code in ("SUCCESS", "DUP_TRANSACTION_ERROR"):
            return
        said = self._node.endpoints.clean(f"{code}: {message}")
        if code == "BANDWITH_ERROR":
            raise Trouble(Kind.NO_FUNDS, f"fund {self.address} with TRX: {said}")
        raise Trouble(Kind.BROADCAST_REFUSED, f"the node refused the transaction: {said}")

    def follow(self, batches: Sequence[Batch]) -> Iterator[Step]:
        return self._follower.follow(batches)
