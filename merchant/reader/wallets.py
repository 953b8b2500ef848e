"""Reading wallets, and recording what each one covers on the subscriptions that it pays."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from merchant.reader.access import Tokens
from merchant.reader_client import MOST_PAYERS, Payer, ReaderClient, Wallets
from merchant.rules import funds
from merchant.rules.account import Account
from merchant.rules.funds import Debt, Sighting
from merchant.rules.records import Plan, Reading, ReadingSource
from merchant.storage import readings
from merchant.storage.readings import Purse, Target
from merchant.storage.transaction import Transaction

# For this long a charge that was sent is taken to be missing from readings, unless it has settled.
JUST_SENT_SECONDS = 60


class Seen(NamedTuple):
    target: Target
    source: ReadingSource
    sighting: Sighting


class Recorded(NamedTuple):
    reading: Reading
    # The wallet covers it, but not together with a charge that was sent a moment ago.
    contested: bool


def read(
    reader: ReaderClient, tokens: Tokens, targets: Sequence[Target]
) -> Iterator[dict[str, Seen]]:
    """Each of the reader's answers as it comes, by subscription. All must be on one chain."""
    by_payer = defaultdict(list)
    for target in targets:
        if tokens.fits(target.plan):
            by_payer[Payer(target.wallet, tokens.address_of(target.plan))].append(target)
    payers, done = list(by_payer), 0
    while asked := payers[done : done + MOST_PAYERS]:
        answer = reader.wallets(int(targets[0].plan.chain_id), asked)
        done += len(answer.found)
        yield {
            target.subscription_id: Seen(target, source_of(target.plan, token, answer), sighting)
            for payer, (token, sighting) in zip(asked, answer.found, strict=False)
            for target in by_payer[payer]
        }


def source_of(plan: Plan, token: str, answer: Wallets) -> ReadingSource:
    """Whatever could make every reading wrong is part of the ID, so a change needs new trust."""
    chain_id, currency = int(plan.chain_id), plan.currency.upper()
    parts = (chain_id, currency, plan.decimals, token, answer.spender, answer.network)
    return ReadingSource(
        id=" ".join(map(str, parts)).lower(),
        chain_id=chain_id,
        currency=currency,
        token=token,
        spender=answer.spender,
        network=answer.network,
    )


def record(
    tx: Transaction, accounts: Sequence[Account], seen: Mapping[str, Seen], *, charging: bool
) -> dict[str, Recorded]:
    """By subscription. With `charging`, these go before whatever else their wallets owe."""
    read = [(each, seen[id]) for each in accounts if (id := each.subscription.id) in seen]
    sources = {found.source.id: found.source for _, found in read}
    sources = {id: readings.enrol(tx, sources[id]) for id in sorted(sources)}
    read = [(each, found._replace(source=sources[found.source.id])) for each, found in read]
    if not (usable := [pair for pair in read if _is_about(*pair)]):
        return {}
    now = accounts[0].now
    owed = readings.owed(tx, (found.target.wallet for _, found in usable), now - JUST_SENT_SECONDS)
    by_purse = defaultdict(list)
    for account, found in usable:
        by_purse[Purse.of(account.plan, found.target.wallet)].append((account, found))
    recorded = {}
    for purse, sharing in by_purse.items():
        own = {account.subscription.id: _debt(account) for account, _ in sharing}
        others = [debt for debt in owed[purse].debts if debt.subscription_id not in own]
        everything = [*own.values(), *others]
        competing = own.values() if charging else everything
        held = sharing[0][1].sighting.funds
        short = funds.share(held, competing) if held else {}
        at_worst = funds.share(held.less(owed[purse].just_sent), competing) if held else {}
        for account, (_, source, sighting) in sharing:
            id = account.subscription.id
            needed = funds.needed(own[id], everything, now)
            reading = funds.record(account, source, sighting, needed, short.get(id))
            recorded[id] = Recorded(reading, at_worst.get(id) is not None)
    return recorded


def _is_about(account: Account, found: Seen) -> bool:
    """Whether the reading still bears on the account, which was not locked while it was made."""
    same_wallet = found.target.authorization_id == account.subscription.authorization_id
    if not same_wallet or account.open_attempt:
        return False
    return not funds.is_behind(account, found.source, found.sighting)


def _debt(account: Account) -> Debt:
    subscription = account.subscription
    return Debt(subscription.due_at or account.now, subscription.id, account.plan.amount)
