"""Whether a void proves that a request was never signed.

It does only if this journal is the one that the request would have reached. The caller shows the
mark that it read before sending: a run of the signer, and a sequence number in that run.
"""

from typing import Literal, NamedTuple

from signer.alerts import Trouble
from signer.chain import NotYetKnown
from signer.journal import Journal
from signer.journal.store import Mark
from signer.lane import Lane


class Proof(NamedTuple):
    status: Literal["found", "checking", "none"]
    error: str | None = None


def prove(journal: Journal, lane: Lane | None, mark: Mark) -> Proof:
    run = journal.run_that_reached(mark)
    if run is None:
        return Proof("none", "the signer's journal was lost or replaced after the request was sent")
    if run == journal.run:
        return Proof("found")
    # A copy of the journal made just before the request has the right number too. So the chain
    # must also show that the account has sent nothing since that this journal lacks.
    if lane is None:
        return Proof("none", "the signer has restarted, and no longer bills on that chain")
    if not lane.seats.acquire(blocking=False):
        return Proof("checking")
    try:
        activity = lane.chain.unexplained_since(lane.history.earlier_run(run))
    except NotYetKnown:
        return Proof("checking")
    except Trouble as trouble:
        lane.alerts.report(trouble)
        return Proof("checking")
    finally:
        lane.seats.release()
    if activity:
        return Proof("none", f"the signer's journal may be an older copy: {activity}")
    return Proof("found")
