"""Setting aside a record that cannot be processed, so that it holds up no other."""

import logging
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager

from merchant.context import Context
from merchant.jobs.turn import Turn
from merchant.rules.alerts import Alert, AlertKind
from merchant.storage.outages import is_outage
from merchant.storage.tables import alerts

log = logging.getLogger(__name__)

RETRY_SECONDS = 60
MOST_ALERTED = 50


def work_through(turn: Turn, ids: Sequence[str], work: Callable[[Sequence[str]], object]) -> None:
    """For a job that polls. A record on which `work` raises is left alone for a minute."""
    skipped = {id: turn.resting[id] for id in resting(turn).intersection(ids)}
    failed = turn.in_chunks([id for id in ids if id not in skipped], work)
    turn.resting.clear()
    turn.resting.update(skipped | dict.fromkeys(failed, time.monotonic() + RETRY_SECONDS))


@contextmanager
def on_failure(turn: Turn, id: str) -> Iterator[None]:
    """For a job that takes records one by one. One that polls leaves out the `resting` ones."""
    try:
        yield
    except Exception as error:
        if is_outage(error):
            raise
        log.exception("could not process %s", id)
        turn.resting[id] = time.monotonic() + RETRY_SECONDS
    else:
        turn.resting.pop(id, None)


def resting(turn: Turn) -> set[str]:
    now = time.monotonic()
    return {id for id, until in turn.resting.copy().items() if until > now}


def report_resting(context: Context, turn: Turn, noun: str, started_at: float) -> None:
    """Call after a run. A record that was due a retry long ago, and had none, is forgotten."""
    for id, until in turn.resting.copy().items():
        if until < started_at - RETRY_SECONDS:
            turn.resting.pop(id, None)
    report(context, noun, turn.resting.copy())


def report(context: Context, noun: str, ids: Collection[str]) -> None:
    """Keep an alert open for exactly these records, among those that go by this noun."""
    kind = AlertKind.RECORD_SET_ASIDE
    with context.database.read() as tx:
        earlier = tx.find(Alert, alerts.c.kind == kind, alerts.c.subject.startswith(f"{noun} "))
    subjects = {f"{noun} {ascii(id)[1:-1]:.100}" for id in sorted(ids)[:MOST_ALERTED]}
    for subject in subjects ^ {alert.subject for alert in earlier}:
        problem = f"{subject} could not be processed, and was set aside"
        context.report(kind, subject, problem if subject in subjects else None)
