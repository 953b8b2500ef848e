"""Whether what the signer holds will pay for the coming charges, at what charges have cost."""

from collections.abc import Sequence
from typing import NamedTuple


class Resource(NamedTuple):
    """TRON's energy or bandwidth. It renews daily, and what is lacking is paid for in TRX."""

    per_charge: int
    left: int
    daily: int
    price: int


class Forecast(NamedTuple):
    charges: int
    fees: int  # in the smallest unit of the chain's coin
    energy: int | None
    energy_lacking: int | None  # on the days whose charges use more than is staked
    runs_out_in: int | None  # days from now, or None if the balance lasts


def forecast(
    charges_by_day: Sequence[int],
    balance: int,
    fee: int,
    energy: Resource | None = None,
    bandwidth: Resource | None = None,
) -> Forecast:
    """A busy day can outrun a stake that has covered every charge so far."""
    total, lacking, runs_out_in = 0, 0, None
    for day, count in enumerate(charges_by_day):
        burnt = sum(_lacking(each, count, day) * each.price for each in (energy, bandwidth) if each)
        # A contract may pay for energy itself, so with no stake only past fees tell what burns.
        total += max(count * fee, burnt) if energy and energy.daily else count * fee
        lacking += _lacking(energy, count, day) if energy else 0
        if total > balance and runs_out_in is None:
            runs_out_in = day
    charges = sum(charges_by_day)
    if energy is None:
        return Forecast(charges, total, None, None, runs_out_in)
    return Forecast(charges, total, charges * energy.per_charge, lacking, runs_out_in)


def _lacking(resource: Resource, charges: int, day: int) -> int:
    return max(charges * resource.per_charge - (resource.daily if day else resource.left), 0)
