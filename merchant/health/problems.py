"""One thing that stops or delays billing."""

from collections.abc import Iterable
from dataclasses import dataclass

from merchant.rules.alerts import REMEDIES, AlertKind

# These are worked out afresh at each look. Their stored alerts are only a copy, for webhooks and
# messages, and may be behind.
WORKED_OUT = (
    AlertKind.CALLBACKS_WAITING,
    AlertKind.CHARGES_WAITING,
    AlertKind.DATABASE_FAILING,
    AlertKind.JOB_LATE,
    AlertKind.WORKER_STOPPED,
)


@dataclass(frozen=True)
class Problem:
    name: str  # all that `/healthz/billing` tells, since it asks for no token
    kind: AlertKind
    subject: str
    cause: str

    @property
    def remedy(self) -> str:
        return REMEDIES[self.kind]


def names(problems: Iterable[Problem]) -> list[str]:
    return sorted({problem.name for problem in problems})
