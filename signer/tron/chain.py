"""TRON, as the core sees it."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from contracts_abi.call import Pair
from signer.addresses import TRON
from signer.alerts import Kind, Trouble
from signer.batches import Batch, Transaction
from signer.chain import (
    Draft,
    FewerFit,
    NotPossible,
    PastCall,
    Reading,
    Reverted,
    Step,
    TooHeavy,
)
from signer.config import TronConfig
from signer.contract import Contract
from signer.journal.history import EarlierRun, History
from signer.keys import Key, KeyTrouble
from signer.tron import permissions
from signer.tron.costs import Cost
from signer.tron.follower import Follower
from signer.tron.funding import Funding, Need
from signer.tron.node import Node
from signer.tron.replies import Block, Simulation
from signer.tron.strays import Strays
from signer.tron.transaction import Call

# Any solid block will do as a reference, but every block after it is read to prove an expiry.
REFERENCE_MAX_AGE = 3.0


def address_of(config: TronConfig, key: Key) -> str:
    return config.owner or TRON.show(key.address)


class TronChain:
    def __init__(
        self,
        config: TronConfig,
        contract: Contract,
        key: Key,
        node: Node,
        history: History,
        poll_seconds: float,
    ) -> None:
        self._config = config
        self._contract = contract
        self._key = key
        self._node = node
        self._history = history
        self.address = address_of(config, key)
        self.endpoints = node.endpoints
        self._owner = TRON.parse(self.address)
        self._funding = Funding(config, node, history, self._owner, self.mined)
        self._strays = Strays(config, node, history, self._owner)
        self._follower = Follower(
            config, contract, node, history, self._strays, self._rebuild, poll_seconds
        )
        self._reference: tuple[float, Block] | None = None

    def batch_limit(self) -> int:
        return self._config.batch_size  # the real bound is CPU time, which only a failure shows

    def mined(self) -> frozenset[str]:
        return self._follower.mined()

    def final_height(self) -> int:
        return 0  # a block is solid within about a minute, so the time alone tells of a stall

    def rival_nonces(self) -> set[int]:
        return set()

    def read_account(self) -> Reading:
        head = self._node.head()
        self._strays.note_head(head)
        means = self._funding.read()
        balance, charge = means.account.balance, self._funding.one_charge(means)
        permission_id = self._config.permission_id
        fault = permissions.fault(means.account, self._owner, permission_id, self._key.address)
        return Reading(
            balance,
            head.number,
            [fault] if fault else [],
            means.resources,
            can_pay=balance > 0 or not charge.burn,
            needs_coin=bool(charge.burn or charge.free_bandwidth),
        )

    def probe(self) -> list[str]:
        node, no_such_id = self._node, "00" * 31 + "01"
        with suppress(Reverted, TooHeavy):
            self.read(self._contract.address, self._contract.call.encode([]))
        self._funding.read()
        node.solid_block(node.solid_head().number)
        node.info(no_such_id, solid=True)
        node.info(no_such_id, solid=False)
        return []

    def code(self, address: bytes) -> bytes:
        return self._node.deployment(address).code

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

    def prepare(self, pairs: Sequence[Pair], replaces: frozenset[str] = frozenset()) -> Draft:
        head = self._node.head()  # first, so that a URL which is behind simulates nothing
        address, data = self._contract.address, self._contract.call.encode(pairs)
        simulation = self._run(address, data)
        verdicts = self._contract.judge(pairs, simulation.logs)
        # An estimate accepts an inner call that runs out of energy, so never go below the
        # simulation's figure.
        energy = max(simulation.energy, self._node.estimate(self._owner, address, data) or 0)
        if not energy:
            self.endpoints.rotate()
            raise Trouble(Kind.NODE_DOWN, "the node does not say how much energy the call needs")
        means, solid = self._funding.current(), self._solid_reference()
        fee_limit = self._funding.fee_limit(energy, means.prices, len(pairs))
        expiration = head.timestamp + int(self._config.expiry_seconds * 1000)
        cost: Cost

        def afford() -> int:
            nonlocal cost
            cost = self._funding.afford(means, Need(energy, len(data), len(pairs), replaces))
            return cost.burn

        def sign(chosen: Sequence[Pair]) -> Transaction:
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
            terms |= {"run": self._history.run, **cost._asdict()}
            return Transaction(call.id().hex(), call.signed(self._key), cost.burn, terms)

        failures = {pair: each.reason for pair, each in verdicts.items() if not each.charged}
        return Draft(afford, sign, failures)

    def _solid_reference(self) -> Block:
        known = self._reference
        if known is None or time.monotonic() - known[0] > REFERENCE_MAX_AGE:
            known = self._reference = (time.monotonic(), self._node.solid_head())
        return known[1]

    def _rebuild(self, batch: Batch) -> Transaction | None:
        """None if the batch would no longer go through as it stands."""
        self._reference = None
        try:
            draft = self.prepare(batch.pairs, frozenset([batch.request_id]))
            draft.afford()
            return None if draft.failures else draft.sign(batch.pairs)
        except (Reverted, TooHeavy, FewerFit, KeyTrouble):
            return None
        except Trouble as trouble:
            if trouble.kind in (Kind.FEE_CAP, Kind.NO_FUNDS, Kind.NO_ENERGY):
                return None
            raise

    def broadcast(self, transaction: Transaction, wanted: Callable[[], bool], turn: int) -> bool:
        code, message = self._node.broadcast(transaction.raw, wanted, turn) or (None, "")
        # "Duplicate" is also said of a transaction that was refused, so it proves nothing.
        if code in ("SUCCESS", "DUP_TRANSACTION_ERROR", None):
            return code == "SUCCESS"
        said = self.endpoints.clean(f"{code}: {message}")
        if code == "BANDWITH_ERROR":
            raise Trouble(Kind.NO_FUNDS, f"fund {self.address} with TRX: {said}")
        raise Trouble(Kind.BROADCAST_REFUSED, f"the node refused the transaction: {said}")

    def follow(self, batches: Sequence[Batch]) -> Iterator[Step]:
        return self._follower.follow(batches)

    def review(self) -> Iterator[Step]:
        return iter(())  # a solid block is never undone

    def unexplained_since(self, run: EarlierRun) -> str | None:
        return self._strays.since(run)

    def outbid(self, nonce: int | None) -> list[Transaction]:
        raise NotPossible("TRON has no nonces: a transaction that is not mined expires by itself")
