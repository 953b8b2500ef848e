"""Reading payers' wallets between charges: to warn of low funds, and to retry after a top-up.

A reader that fails raises its own alert, and holds up nothing else.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

from merchant.context import Context
from merchant.jobs import set_aside
from merchant.jobs.turn import Turn
from merchant.reader import access, wallets
from merchant.rules import funds
from merchant.rules.alerts import Alert, AlertKind
from merchant.storage import accounts, readings, tables

# Wallets that are due within three days are read once in this many runs.
SOON_EVERY = 6


def watch_funds(context: Context, turn: Turn) -> None:
    if context.reader is None:
        return
    every = SOON_EVERY * context.settings.merchant_funds_seconds
    with context.database.read() as tx:
        targets = readings.to_read(tx, context.clock.now(), every, everyone=turn.forced)
    if not targets or not (reader := access.find_reader(context)):
        return
    by_chain = defaultdict(list)
    for target in targets:
        by_chain[int(target.plan.chain_id)].append(target)
    tokens, failed = access.Tokens(context), []
    for chain_id, own in by_chain.items():
        with access.reporting(context, chain_id):
            for seen in wallets.read(reader, tokens, own):
                failed += turn.in_chunks(list(seen), partial(_act_on, context, seen))
    set_aside.report(context, "reading for", failed)


def _act_on(context: Context, seen: Mapping[str, wallets.Seen], ids: Sequence[str]) -> None:
    with context.database.write() as tx, accounts.changing(tx, ids, context.clock.now()) as loaded:
        recorded = wallets.record(tx, loaded, seen, charging=False)
        # A wallet that has paid unreported is short because of that, and must not pay again.
        unreported = tables.alerts.c.kind == AlertKind.UNREPORTED_TRANSFER
        paid = {each.subscription_id for each in tx.find(Alert, unreported)}
        for account in loaded:
            if account.subscription.id in recorded and account.subscription.id not in paid:
                funds.react(account)
