"""What a benchmark is asked for, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median


@dataclass(frozen=True)
class Sizes:
    rounds: int
    on_chain: int  # subscriptions billed on anvil
    callbacks: int  # per round
    entitlement_calls: int  # per round
    stored: tuple[int, int]  # subscriptions in the small and the large database
    due: tuple[int, int]  # subscriptions in the small and the large billing run
    extras: bool
    customers: int = 100_000  # among whom entitlements are asked for
    spread_days: int = 30  # how much of the month's renewals is lived through, for their gas
    payments: int = 1  # that each subscription has made already
    postgres: bool = False
    keep: Path | None = None  # the folder in which populated databases are kept
    geth: Path | None = None  # the program, to bill on in place of anvil


FULL = Sizes(3, 10_000, 5000, 3000, (10_000, 1_000_000), (10_000, 100_000), extras=True)
QUICK = Sizes(
    1, 2000, 800, 400, (1000, 20_000), (2000, 6000), extras=False, customers=20_000, spread_days=3
)


@dataclass(frozen=True)
class Figure:
    """One measure, with a value for each round."""

    name: str
    values: Sequence[float]
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None

    @property
    def value(self) -> float:
        return median(self.values)

    @property
    def holds(self) -> bool | None:
        """None if it has no target."""
        if self.at_least is not None:
            return self.value >= self.at_least
        return None if self.at_most is None else self.value <= self.at_most


def ratios(ours: Sequence[float], reference: Sequence[float]) -> list[float]:
    """Round by round, so that a machine whose speed drifts affects both sides alike."""
    return [one / other for one, other in zip(ours, reference, strict=True)]


def p99_ms(seconds: Sequence[float]) -> float:
    return 1000 * sorted(seconds)[int(len(seconds) * 0.99)]
