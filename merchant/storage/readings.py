"""Whose wallet to read, what else each wallet owes, and how far readings are trusted."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import sqlalchemy as sa

from merchant.rules import funds, states
from merchant.rules.calendar import DAY
from merchant.rules.funds import Debt
from merchant.rules.records import AuthorizationStatus, Fault, Plan, ReadingSource, Status
from merchant.storage import tables
from merchant.storage.transaction import Condition, Transaction, columns_of

ours, links, attempts = tables.subscriptions.c, tables.authorizations.c, tables.attempts.c
readings, sources = tables.readings.c, tables.reading_sources.c

_WITH_WALLETS = tables.subscriptions.join(tables.authorizations, links.id == ours.authorization_id)
_IN_DUNNING = ours.status.in_([Status.PAST_DUE, Status.PENDING]) & ours.failed_at.is_not(None)
# The next charge comes before any cancel that is scheduled.
NOT_CANCELLED_FIRST = ours.cancel_at.is_(None) | (ours.cancel_at > ours.bill_at)
_IS_TRUSTED = sources.agreed > sources.disagreed
_OPEN_ATTEMPT = (attempts.subscription_id == ours.id) & attempts.closed_at.is_(None)


class Target(NamedTuple):
    """A subscription whose wallet is to be read."""

    subscription_id: str
    authorization_id: str
    wallet: str
    plan: Plan


class Purse(NamedTuple):
    """One wallet's holding of one token, which several subscriptions may draw on."""

    chain_id: int
    currency: str
    decimals: int
    wallet: str

    @classmethod
    def of(cls, plan: Plan, wallet: str) -> "Purse":
        return cls(int(plan.chain_id), plan.currency.upper(), plan.decimals, wallet.lower())


@dataclass
class Owed:
    debts: list[Debt] = field(default_factory=list)
    just_sent: int = 0  # what a reading may or may not show as gone


def targets(tx: Transaction, subscription_ids: Collection[str]) -> list[Target]:
    return _targets(tx, ours.id.in_(subscription_ids))


def to_read(tx: Transaction, now: int, soon_every: float, *, everyone: bool) -> list[Target]:
    """The wallets to read now, most urgent first. `everyone` includes those read recently."""
    source_is_trusted = readings.source_id.in_(sa.select(sources.id).where(_IS_TRUSTED))
    stale = [
        readings.id.is_(None),
        readings.authorization_id != ours.authorization_id,
        readings.read_at <= now - DAY,
        readings.read_at > now,
        ours.doubt_batch_id.is_not(None),
        ~readings.trusted & source_is_trusted,
        (ours.bill_at <= now + funds.WARNING_LEADS[0]) & (readings.read_at <= now - soon_every),
        *(
            (ours.bill_at <= now + lead) & (readings.read_at < ours.bill_at - lead)
            for lead in funds.WARNING_LEADS
        ),
    ]
    coming = (ours.bill_at <= now + funds.HORIZON) & NOT_CANCELLED_FIRST
    groups = (
        _IN_DUNNING,
        coming if everyone else coming & sa.or_(*stale),
        (readings.outdated | (readings.trusted & ~source_is_trusted)) & ours.bill_at.is_not(None),
    )
    idle = ~sa.exists().where(_OPEN_ATTEMPT)
    found = (target for group in groups for target in _targets(tx, group & idle))
    return list({target.subscription_id: target for target in found}.values())


def owed(tx: Transaction, wallets: Iterable[str], sent_since: int) -> dict[Purse, Owed]:
    """What these wallets have to pay, for all their subscriptions."""
    plans = {plan.id: plan for plan in tx.find(Plan)}
    sent_at = attempts.created_at
    will_be_charged = ours.bill_at.is_not(None) & NOT_CANCELLED_FIRST
    query = (
        sa.select(ours.id, ours.plan_id, ours.status, ours.due_at, links.wallet, sent_at)
        .select_from(_WITH_WALLETS.outerjoin(tables.attempts, _OPEN_ATTEMPT))
        .where(sa.func.lower(links.wallet).in_({wallet.lower() for wallet in wallets}))
        .where(will_be_charged | _IN_DUNNING | sent_at.is_not(None))
    )
    found: dict[Purse, Owed] = defaultdict(Owed)
    for id, plan_id, status, due_at, wallet, sent in tx.execute(query):
        plan = plans[plan_id]
        purse = found[Purse.of(plan, wallet)]
        if sent is not None:
            purse.just_sent += plan.amount if sent >= sent_since else 0
        elif status in states.BILLABLE and due_at is not None:
            purse.debts.append(Debt(due_at, id, plan.amount))
    return found


def at_risk(now: int) -> sa.Select[str]:
    """The ID of each subscription that is due within the horizon, and reads as short."""
    coming = (ours.bill_at <= now + funds.HORIZON) & NOT_CANCELLED_FIRST
    # `concat("")` keeps the database from using the index on the reading's ID. So the join starts
    # from the few wallets that are short, and not from every subscription that is due.
    return (
        sa.select(ours.id)
        .join_from(tables.readings, tables.subscriptions, ours.id == readings.id.concat(""))
        .where(readings.shortfall.is_not(None), readings.trusted, ~readings.outdated)
        .where(readings.authorization_id == ours.authorization_id, coming | _IN_DUNNING)
        .where(readings.read_at > now - funds.SHOWN_FOR)
    )


def trusted_sources(tx: Transaction) -> list[ReadingSource]:
    return tx.find(ReadingSource, _IS_TRUSTED, order_by=[sources.id])


def proven_token(trusted: Iterable[ReadingSource], plan: Plan) -> str | None:
    """The address of the plan's token, if charges have borne out exactly one."""
    key = int(plan.chain_id), plan.currency.upper()
    proven = {each.token for each in trusted if (each.chain_id, each.currency) == key}
    return proven.pop() if len(proven) == 1 else None


def silent_sources(tx: Transaction) -> set[str]:
    """The IDs of those whose token has answered for no wallet."""
    by_source = sa.select(readings.source_id).group_by(readings.source_id)
    return set(tx.execute(by_source.having(sa.func.count(readings.balance) == 0)).scalars())


def enrol(tx: Transaction, source: ReadingSource) -> ReadingSource:
    """The source as it is stored, with what charges have shown about it."""
    if stored := tx.get(ReadingSource, source.id):
        return stored
    tx.insert_if_absent(tables.reading_sources, columns_of(source))
    return source


def weigh(tx: Transaction, proofs: Iterable[tuple[str, Fault | None]]) -> None:
    """Count the charges that succeeded after a reading, each with the shortfall that it showed."""
    counted = Counter(proofs)
    for id, shortfall in sorted(counted, key=lambda proof: (proof[0], proof[1] is None)):
        count = counted[id, shortfall]
        update = tables.reading_sources.update().where(sources.id == id)
        if shortfall:
            tx.execute(update.values(disagreed=sources.disagreed + count, misread=shortfall))
        else:  # once it is trusted, settling a payment no longer writes to this shared row
            tx.execute(update.where(~_IS_TRUSTED).values(agreed=sources.agreed + count))


def _targets(tx: Transaction, chosen: Condition) -> list[Target]:
    plans = {plan.id: plan for plan in tx.find(Plan)}
    query = (
        sa.select(ours.id, links.id, links.wallet, ours.plan_id)
        .select_from(_WITH_WALLETS.outerjoin(tables.readings, readings.id == ours.id))
        .where(chosen, links.wallet.is_not(None), links.status == AuthorizationStatus.APPROVED)
        .order_by(ours.due_at)
    )
    return [Target(id, link, wallet, plans[plan]) for id, link, wallet, plan in tx.execute(query)]
