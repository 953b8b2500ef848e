"""Issuing receipts: for new payments, and for those from before there were any."""

import time

from merchant.context import Context
from merchant.jobs.turn import Turn
from merchant.receipts import issuing
from merchant.rules.alerts import Alert
from merchant.storage import chains, tables
from merchant.storage.records import JobRun
from merchant.storage.transaction import Transaction

# A long backlog takes many runs, with the worker's usual rest between them.
RUN_SECONDS = 2
# Between chunks, so that another process gets its turn at SQLite's write lock.
PAUSE_SECONDS = 0.05


def issue_receipts(context: Context, turn: Turn) -> None:
    seller, until = issuing.seller_details(context.settings), time.monotonic() + RUN_SECONDS
    with context.database.read() as tx:
        if not issuing.has_work(tx, seller) or (not turn.forced and _awaits_networks(tx)):
            return
    while turn.forced or time.monotonic() < until:
        turn.checkpoint()
        with context.database.write() as tx:
            if issuing.issue_some(tx, seller, context.clock.now()) < issuing.CHUNK:
                return
        turn.stop.wait(PAUSE_SECONDS)


def _awaits_networks(tx: Transaction) -> bool:
    """A receipt never changes, so it waits for the first try at learning the networks' names."""
    run = tx.get(JobRun, "chains")
    if chains.known(tx) or run is None or run.finished_at is not None:
        return False
    return not tx.find(Alert, tables.alerts.c.subject == "chains job", limit=1)
