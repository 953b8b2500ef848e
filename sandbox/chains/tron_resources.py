"""Energy and bandwidth on the TRON stand-in: who has how much, and what pays for a call."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Literal

from sandbox.errors import SandboxError

Resource = Literal["energy", "bandwidth", "free_bandwidth"]

DAY_MS = 86_400_000
SLOT_MS = 3_000
FREE_BYTES_A_DAY = 600
SUN_PER_BYTE = 1_000


@dataclass(frozen=True)
class Bill:
    """How a call was paid for, under the names of java-tron's receipt. Fees are in sun."""

    energy_usage: int = 0  # from the caller's staked and delegated energy
    origin_energy_usage: int = 0  # from the deployer's
    energy_fee: int = 0
    net_usage: int = 0
    net_fee: int = 0
    net_source: Resource = "free_bandwidth"

    @property
    def fee(self) -> int:
        return self.energy_fee + self.net_fee


@dataclass(frozen=True)
class Origin:
    """A contract's deployer, who pays the rest of `caller_percent` while staked energy lasts."""

    address: bytes
    caller_percent: int = 100
    energy_limit: int = 10_000_000  # for one call


class Resources:
    """Amounts are in energy and in bytes, not in staked TRX. `now` is a block's time in ms."""

    def __init__(self) -> None:
        self.staked: Counter[tuple[bytes, Resource]] = Counter()  # with what is delegated away
        self.delegated: Counter[tuple[bytes, bytes, Resource]] = Counter()  # giver, receiver
        self._usage: dict[tuple[bytes, Resource], tuple[int, int]] = defaultdict(lambda: (0, 0))

    def stake(self, address: bytes, resource: Resource, amount: int) -> None:
        if amount < self.given(address, resource):
            raise SandboxError(f"more {resource} than that is delegated: take it back first")
        self.staked[address, resource] = amount

    def delegate(self, giver: bytes, receiver: bytes, resource: Resource, amount: int) -> None:
        others = self.given(giver, resource) - self.delegated[giver, receiver, resource]
        if others + amount > self.staked[giver, resource]:
            raise SandboxError(f"the giver has not staked for that much {resource}")
        self.delegated[giver, receiver, resource] = amount

    def given(self, address: bytes, resource: Resource) -> int:
        loans = self.delegated.items()
        return sum(n for (giver, _, kind), n in loans if (giver, kind) == (address, resource))

    def received(self, address: bytes, resource: Resource) -> int:
        loans = self.delegated.items()
        return sum(n for (_, taker, kind), n in loans if (taker, kind) == (address, resource))

    def kept(self, address: bytes, resource: Resource) -> int:
        return self.staked[address, resource] - self.given(address, resource)

    def limit(self, address: bytes, resource: Resource) -> int:
        if resource == "free_bandwidth":
            return FREE_BYTES_A_DAY
        return self.kept(address, resource) + self.received(address, resource)

    def used(self, address: bytes, resource: Resource, now: int) -> int:
        """What was used comes back evenly over the day after the last use."""
        amount, since = self._usage[address, resource]
        elapsed = min(max(now - since, 0) // SLOT_MS * SLOT_MS, DAY_MS)
        return amount * (DAY_MS - elapsed) // DAY_MS

    def left(self, address: bytes, resource: Resource, now: int) -> int:
        return max(self.limit(address, resource) - self.used(address, resource, now), 0)

    def use(self, address: bytes, resource: Resource, amount: int, now: int) -> None:
        if amount:
            total = max(self.used(address, resource, now) + amount, 0)
            self._usage[address, resource] = total, now

    def bandwidth_bill(self, caller: bytes, size: int, now: int) -> Bill:
        """The whole size comes from one source: staked bandwidth, else free, else TRX."""
        sources: tuple[Resource, ...] = ("bandwidth", "free_bandwidth")
        for source in sources:
            if size <= self.left(caller, source, now):
                return Bill(net_usage=size, net_source=source)
        return Bill(net_fee=size * SUN_PER_BYTE)

    def origin_energy(self, origin: Origin, caller: bytes, now: int) -> int:
        """The most that the deployer can add to one call."""
        if origin.address == caller or origin.caller_percent == 100:
            return 0
        return min(self.left(origin.address, "energy", now), origin.energy_limit)

    def book(self, bill: Bill, caller: bytes, origin: Origin, now: int, sign: int) -> None:
        """Take what a call used, or with a `sign` of -1 give it back."""
        self.use(caller, bill.net_source, sign * bill.net_usage, now)
        self.use(caller, "energy", sign * bill.energy_usage, now)
        self.use(origin.address, "energy", sign * bill.origin_energy_usage, now)
