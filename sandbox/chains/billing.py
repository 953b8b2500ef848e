"""The reference contract and its token, deployed on a chain of either family."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

from eth_abi.abi import decode, encode
from eth_hash.auto import keccak

from contracts_abi import reference
from sandbox.chains.chain import Chain, MinedLog, Wallet

UNLIMITED = 2**256 - 1
SHIFTABLE = 128  # added to the mode, for a contract whose time can be moved
MAX_ENROLMENT = 2500
GAS_PER_ENROLMENT = 50_000

Pair = tuple[int, bytes]  # a subscription's ID and its user hash


@dataclass(frozen=True)
class Event:
    """A log of the billing contract: Subscribed, Charged, ChargeFailed or Revoked."""

    name: str
    subscription_id: int
    fields: dict[str, Any]  # under the contract's names; addresses and hashes are bytes
    block: int
    tx_hash: str


@dataclass(frozen=True)
class Billing:
    chain: Chain
    address: bytes
    token: bytes
    treasury: bytes
    decimals: int
    first_block: int

    @classmethod
    def deploy(
        cls,
        chain: Chain,
        mode: str = "guarded",
        *,
        token: Literal["Token", "QuietToken"] = "Token",
        decimals: int = 6,
    ) -> Self:
        first_block, treasury = chain.height(), secrets.token_bytes(20)
        coin = chain.deploy(reference.load(token).bytecode + encode(["uint8"], [decimals]))
        flags = reference.MODES.index(mode) | (0 if chain.shifted is None else SHIFTABLE)
        arguments = encode(["address", "address", "uint8"], [coin, treasury, flags])
        address = chain.deploy(reference.load("Billing").bytecode + arguments)
        if chain.shifted is not None:
            chain.shifted[address] = 0
            chain.keep_time()
        return cls(chain, address, coin, treasury, decimals, first_block)

    def add_biller(self, biller: Wallet) -> None:
        self.authorise(biller.address)

    def authorise(self, address: bytes) -> None:
        """Let this address bill, and give it gas."""
        self.chain.give_gas(address)
        self._administer(self.address, "setBiller(address,bool)", address, True)

    def set_paused(self, paused: bool) -> None:
        self._administer(self.address, "setPaused(bool)", paused)

    def create_plan(
        self, plan_id: int, price: int, interval: int, *, pull_at_approval: bool = False
    ) -> None:
        """`interval` is in seconds, and 0 makes a one-time plan."""
        signature = "createPlan(uint32,uint256,uint32,bool)"
        self._administer(self.address, signature, plan_id, price, interval, pull_at_approval)

    def set_balance(self, wallet: Wallet, amount: int) -> None:
        self._administer(self.token, "setBalance(address,uint256)", wallet.address, amount)

    def balance(self, address: bytes) -> int:
        return int.from_bytes(self.chain.call(self.token, calldata("balanceOf(address)", address)))

    def allowance(self, address: bytes) -> int:
        data = calldata("allowance(address,address)", address, self.address)
        return int.from_bytes(self.chain.call(self.token, data))

    def approve(self, wallet: Wallet, amount: int = UNLIMITED) -> str:
        data = calldata("approve(address,uint256)", self.address, amount)
        return self.chain.transact(wallet, self.token, data)

    def subscribe(
        self, wallet: Wallet, subscription_id: int, user_hash: bytes, plan_id: int
    ) -> str:
        data = calldata("subscribe(uint256,bytes32,uint256)", subscription_id, user_hash, plan_id)
        return self.chain.transact(wallet, self.address, data)

    def revoke(self, wallet: Wallet, subscription_id: int, user_hash: bytes) -> str:
        """As the payer; or as `chain.owner`, which the gateway shows as terminated."""
        data = calldata("revoke(uint256,bytes32)", subscription_id, user_hash)
        return self.chain.transact(wallet, self.address, data)

    def prepare(self, payers: Sequence[Wallet], funds: int) -> None:
        """Set the balance of each, with an unlimited allowance, in one transaction."""
        signature, holders = "prepare(address[],uint256,address)", [p.address for p in payers]
        self._administer(self.token, signature, holders, funds, self.address)

    def enrol(
        self, pairs: Sequence[Pair], payers: Sequence[Wallet], plan_id: int, funds: int
    ) -> None:
        """Fund, approve and subscribe many payers, as many at a time as a block has room for."""
        size = min(MAX_ENROLMENT, self.chain.gas_limit() // GAS_PER_ENROLMENT)
        for start in range(0, len(pairs), size):
            ids, hashes = zip(*pairs[start : start + size], strict=True)
            holders = [payer.address for payer in payers[start : start + size]]
            self.prepare(payers[start : start + size], funds)
            enrol = "enrol(uint256[],bytes32[],address[],uint256)"
            self._administer(self.address, enrol, ids, hashes, holders, plan_id)

    def charge(self, biller: Wallet, pairs: Sequence[Pair]) -> str:
        """Bill directly, with no signer and none of its checks."""
        data = calldata(reference.CHARGE, *zip(*pairs, strict=True))
        return self.chain.transact(biller, self.address, data)

    def events(self, first: int | None = None, last: int | None = None) -> list[Event]:
        """The events in these blocks, by default from the deployment to the head."""
        first = self.first_block if first is None else first
        last = self.chain.height() if last is None else last
        return list(map(_event, self.chain.logs(self.address, first, last)))

    def _administer(self, contract: bytes, signature: str, *arguments: object) -> None:
        self.chain.transact(self.chain.owner, contract, calldata(signature, *arguments))


def calldata(signature: str, *arguments: object) -> bytes:
    types = signature[signature.index("(") + 1 : -1].split(",")
    return keccak(signature.encode())[:4] + encode(types, arguments)


_EVENTS = {
    keccak(f"{entry['name']}({','.join(each['type'] for each in entry['inputs'])})".encode()): entry
    for entry in reference.load("Billing").abi
    if entry["type"] == "event"
}


def _event(mined: MinedLog) -> Event:
    topic, subscription_id = mined.log.topics
    inputs = _EVENTS[topic]["inputs"][1:]
    values = decode([each["type"] for each in inputs], mined.log.data)
    fields = {
        each["name"]: bytes.fromhex(value[2:]) if each["type"] == "address" else value
        for each, value in zip(inputs, values, strict=True)
    }
    name = _EVENTS[topic]["name"]
    return Event(name, int.from_bytes(subscription_id), fields, mined.block, mined.tx_hash)
