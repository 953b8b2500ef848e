"""Whether the signer can bill. `status`, the metrics and `/healthz/billing` all ask here."""

import time
from collections.abc import Iterable

from signer.alerts import ADVISORY, Kind, Trouble
from signer.chain import Reading
from signer.journal import Journal
from signer.lane import Lane

WRITE_MAX_AGE = 2.0
# These describe the present, so a check that does not see one ends it.
_OF_THE_CHECK = {
    Kind.WRONG_NETWORK,
    Kind.NO_CONTRACT,
    Kind.LOW_BALANCE,
    Kind.NODE_BEHIND,
    Kind.NODE_STALE,
    Kind.FOREIGN_PENDING,
    Kind.NO_PERMISSION,
}


def check(lane: Lane) -> Reading:
    """Read the account and the nodes, and bring the alerts about them up to date."""
    endpoints = lane.chain.endpoints
    reading = lane.reading = lane.chain.read_account()
    lane.require_contract()
    found = [*reading.troubles, low_balance(lane, reading), endpoints.behind()]
    # On a chain that makes blocks on demand an old head is no news, until it costs a verdict.
    if lane.config.network.steady or Kind.NODE_STALE in lane.alerts.active():
        found.append(endpoints.staleness())
    lane.alerts.replace(_OF_THE_CHECK, found)
    return reading


def low_balance(lane: Lane, reading: Reading) -> Trouble | None:
    config = lane.config
    level = config.units(config.low_balance)
    if not reading.needs_coin or reading.balance >= level:
        return None
    cause = (
        f"{lane.chain.address} has {config.coins(reading.balance)} left for fees on"
        f" {config.network.name}, below your warning level of {config.coins(level)}"
    )
    return Trouble(Kind.LOW_BALANCE, cause, "top it up")


def alerts(lane: Lane) -> dict[Kind, str]:
    """With those that are worked out now, since whatever would raise them may be what is broken."""
    found = [lane.paused(), _journal(lane.journal)]
    if time.monotonic() > lane.tracker_due:
        cause = f"the tracker of {lane.config.network.name} has stopped making progress"
        found.append(Trouble(Kind.TRACKER_LATE, cause, "read the log, and restart the signer"))
    return lane.alerts.active() | {each.kind: str(each) for each in found if each}


def problems(lanes: Iterable[Lane]) -> list[Kind]:
    """What stops or delays billing on some chain."""
    return sorted({kind for lane in lanes for kind in alerts(lane)} - ADVISORY)


def unwritable(why: str) -> Trouble:
    cause = f"the signer's journal cannot be written to ({why}), so nothing is signed"
    return Trouble(Kind.JOURNAL_UNWRITABLE, cause, "free some space, or repair its file")


def _journal(journal: Journal) -> Trouble | None:
    problem = journal.write_problem(WRITE_MAX_AGE) if journal.run else None
    return unwritable(problem) if problem else None
