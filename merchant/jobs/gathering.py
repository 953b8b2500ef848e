"""Letting renewals wait, so that they share a transaction. See `MERCHANT_GATHER_HOURS`."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from heapq import nlargest

from merchant.context import Context
from merchant.jobs.sending import batch_size, goes_alone
from merchant.rules import gathering as rules
from merchant.rules.calendar import HOUR
from merchant.storage import gathering as stored
from merchant.storage.queries import Due
from merchant.storage.transaction import Transaction

# What is allowed for a charge to be signed and mined, once a billing run has taken it up.
MINING_SECONDS = HOUR
# Fewer than a batch wait on each chain. Any more are about to be sent.
MOST_NOTED = 5000


class Gathering:
    """Which renewals can wait in one billing run.

    Their deadlines are stored, so that the health check does not take them for late.
    """

    def __init__(self, context: Context, due: Collection[Due]) -> None:
        self._context = context
        with context.database.read() as tx:
            may_wait = due and context.settings.merchant_gather_hours
            self._deadlines = _deadlines(context, tx) if may_wait else {}
            earlier = stored.waiting(tx)
        # One whose wait has just ended is not late yet, so it stays noted until it is claimed.
        noted = {id: earlier[id] for each in due if (id := each.subscription_id) in earlier}
        noted.update(nlargest(MOST_NOTED, self._deadlines.items(), key=lambda item: item[1]))
        if noted != earlier:
            with context.database.write() as tx:
                stored.note_waiting(tx, noted)

    def can_wait(self, subscription_id: str) -> bool:
        return subscription_id in self._deadlines

    def staying(self, due: Iterable[Due]) -> set[str]:
        """The IDs of those among `due` that wait for a later run."""
        chains, staying = defaultdict(list), set[str]()
        for each in due if self._deadlines else ():
            if not goes_alone(self._context, each):
                chains[each.chain].append(each)
        for sharing in chains.values():
            ids = (each.subscription_id for each in sharing)
            patient = sorted(filter(self.can_wait, ids), key=self._deadlines.__getitem__)
            urgent, size = len(sharing) - len(patient), batch_size(self._context, sharing[0].plan)
            staying.update(patient[rules.how_many_leave(urgent, len(patient), size) - urgent :])
        return staying


def _deadlines(context: Context, tx: Transaction) -> dict[str, int]:
    """By subscription, for the renewals that need not be sent yet."""
    settings, now = context.settings, context.clock.now()
    longest = int(settings.merchant_gather_hours * HOUR)
    margin = MINING_SECONDS + int(settings.merchant_bill_seconds)
    renewals = stored.renewals(tx, now, due_after=now - longest)
    plans = {each.plan.id: each.plan for each in renewals.values()}
    contracts = {
        id: rules.cadence(plan.interval, stored.past_charges(tx, plan))
        for id, plan in plans.items()
        if plan.interval
    }
    return {
        id: until
        for id, renewal in renewals.items()
        if (contract := contracts[renewal.plan.id])
        and (until := rules.deadline(renewal, contract, longest, margin)) > now
    }
