"""Reading wallets just before they are charged, and declining those that cannot pay."""

import time
from collections.abc import Collection, Mapping, Sequence

from merchant.context import Context
from merchant.reader import access, wallets
from merchant.reader.wallets import Seen
from merchant.rules import attempts, funds
from merchant.rules.account import Account
from merchant.rules.facts import Chargeable
from merchant.rules.ids import new_id
from merchant.rules.records import Batch, BatchStatus
from merchant.storage import readings
from merchant.storage.transaction import Transaction

# A run waits for readings as long as the time between runs, or this long if that is shorter.
LEAST_PATIENCE_SECONDS = 10.0
# An older reading declines nobody.
FRESH_SECONDS = 30.0


# By subscription: when the reader was asked, by the monotonic clock, and what it saw.
Readings = dict[str, tuple[float, Seen]]


class Screen:
    """One billing run's readings on one chain. After a failure, the run goes on without any."""

    def __init__(self, context: Context, chain_id: int) -> None:
        self._context, self._chain_id = context, chain_id
        self._reader = access.find_reader(context)
        self._tokens = access.Tokens(context) if self._reader else None
        self._patience = max(context.settings.merchant_bill_seconds, LEAST_PATIENCE_SECONDS)

    def read(self, subscription_ids: Collection[str]) -> Readings:
        """Call it outside any transaction, just before `admit`."""
        reader, tokens = self._reader, self._tokens
        if not (reader and tokens) or self._patience <= 0:
            return {}
        found: Readings = {}
        with self._context.database.read() as tx:
            targets = readings.targets(tx, subscription_ids)
        started_at = asked_at = time.monotonic()
        with access.reporting(self._context, self._chain_id):
            for seen in wallets.read(reader, tokens, targets):
                found.update({id: (asked_at, each) for id, each in seen.items()})
                self._patience -= time.monotonic() - asked_at
                asked_at = time.monotonic()
                if self._patience <= 0 or asked_at - started_at > FRESH_SECONDS / 2:
                    break
            return found
        self._reader = None
        return found

    def admit(
        self,
        tx: Transaction,
        accounts: Sequence[Account],
        rows: Mapping[str, Chargeable],
        batch_id: str,
        found: Readings,
    ) -> list[Account]:
        """Those that are to be charged in this batch. The accounts must be locked."""
        oldest = time.monotonic() - FRESH_SECONDS
        seen = {id: each for id, (asked_at, each) in found.items() if asked_at >= oldest}
        if not seen:
            return list(accounts)
        due = [each for each in accounts if attempts.may_claim(each, rows[each.subscription.id])]
        recorded = wallets.record(tx, due, seen, charging=True)
        admitted, short = [], []
        for account in due:
            if not (noted := recorded.get(account.subscription.id)):
                admitted.append(account)
            elif noted.reading.trusted and noted.reading.shortfall:
                short.append(account)
            # A wallet that may not also cover a charge just sent is left for the next run.
            elif not (noted.reading.trusted and noted.contested):
                funds.note_sending(noted.reading, batch_id)
                admitted.append(account)
        if short:
            self._decline(tx, short, rows)
        return admitted

    def _decline(
        self, tx: Transaction, accounts: list[Account], rows: Mapping[str, Chargeable]
    ) -> None:
        """Each gets a failed attempt, in a batch that no signer ever hears of."""
        batch = Batch(
            id=new_id("bat"),
            chain_id=str(accounts[0].plan.chain_id),
            signer_kind=self._context.settings.signer_kind,
            size=len(accounts),
            status=BatchStatus.CLOSED,
            sent_at=time.time(),
            check_at=None,
            created_at=accounts[0].now,
        )
        tx.add(batch)
        for account in accounts:
            attempt = attempts.claim(account, rows[account.subscription.id], batch.id)
            reading = account.reading
            assert attempt, "it was found claimable under this lock"
            assert reading
            assert reading.shortfall
            reason = funds.reason(reading, account.plan)
            attempts.fail(account, attempt, reason, reading.shortfall, alone=True)
