"""What a TRON call takes from staked energy, from bandwidth and from TRX. It asks no node.

Energy pays for execution and bandwidth for size, and neither can stand in for the other.
What they do not cover is paid by burning TRX.
"""

import math
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from signer.journal.history import Commitment
from signer.tron.replies import Prices, Stakes

ENVELOPE_BYTES = 300  # an upper bound on all that bandwidth is paid for, besides the call's data


class Subsidy(NamedTuple):
    """The share of a call's energy that the contract's deployer pays."""

    percent: int = 0
    per_call: int = 0
    left: int = 0


class Cost(NamedTuple):
    """The most that a call can take. These are the names under which the journal keeps it."""

    energy: int
    deployer_energy: int
    bandwidth: int
    free_bandwidth: int
    energy_burn: int
    bandwidth_burn: int

    @property
    def burn(self) -> int:
        return self.energy_burn + self.bandwidth_burn


def with_margin(energy: int, margin: Decimal) -> int:
    return math.ceil(energy * margin)


def cost_of(
    energy: int,
    data_bytes: int,
    prices: Prices,
    stakes: Stakes,
    subsidy: Subsidy,
    unmined: Sequence[Commitment],
) -> Cost:
    """`unmined` have been promised some of what the node still shows as left."""

    def left(shown: int, name: str) -> int:
        return max(0, shown - sum(each.terms.get(name, 0) for each in unmined))

    share = energy * subsidy.percent // 100
    given = min(share, subsidy.per_call, left(subsidy.left, "deployer_energy"))
    staked = min(energy - given, left(stakes.energy, "energy"))
    # The whole size comes from one source: staked bandwidth, else the free share, else TRX.
    size = data_bytes + ENVELOPE_BYTES
    bandwidth = size if size <= left(stakes.bandwidth, "bandwidth") else 0
    free = size if not bandwidth and size <= left(stakes.free_bandwidth, "free_bandwidth") else 0
    energy_burn = (energy - given - staked) * prices.energy
    return Cost(
        staked, given, bandwidth, free, energy_burn, (size - bandwidth - free) * prices.byte
    )
