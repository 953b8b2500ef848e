"""What the chain shows of a payment, or of a transaction of ours. It stores nothing."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache

import sqlalchemy as sa

from merchant import views
from merchant.context import Context
from merchant.reader.access import Tokens
from merchant.reader_client import ChainTransaction, ReaderClient
from merchant.rules import transfers
from merchant.rules.attempts import CALLBACK_WINDOW
from merchant.rules.calendar import DAY
from merchant.rules.money import with_currency
from merchant.rules.records import (
    Attempt,
    AttemptStatus,
    Authorization,
    Batch,
    ChainCheck,
    Payment,
    Plan,
    Refund,
)
from merchant.rules.transfers import Claim, address
from merchant.storage import readings, tables
from merchant.storage.transaction import Transaction

# How long the gateway is given to report a transfer, and a node to see one that was reported.
REPORTING_SECONDS = CALLBACK_WINDOW
# Among how many payments a transaction is sought that shows how far back a node goes.
NEARBY_PAYMENTS = 1500
REMEMBERED_TRANSACTIONS = 256
NO_SUCH_TRANSACTION = "the chain has no such transaction"


class Result(StrEnum):
    AGREES = "agrees"
    CONTRADICTED = "contradicted"  # a payment that the chain does not show
    UNREPORTED = "unreported"  # a transfer that the books do not show
    TOO_EARLY = "too_early"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class Finding:
    result: Result
    chain_id: int
    tx_hash: str | None  # as explorers write it
    detail: str = ""
    subscription_id: str | None = None
    payment_id: str | None = None
    batch_id: str | None = None

    @property
    def is_settled(self) -> bool:
        """A receipt that is missing may only have been mislaid by the node, and turn up later."""
        unsure = self.result in (Result.TOO_EARLY, Result.UNKNOWN)
        return not (unsure or self.detail.endswith(NO_SUCH_TRANSACTION))


class Examiner:
    """For one run. A failure of the reader is raised, and is never a finding."""

    def __init__(self, context: Context, reader: ReaderClient) -> None:
        self._context, self._tokens = context, Tokens(context)
        self.look_up = lru_cache(REMEMBERED_TRANSACTIONS)(reader.transaction)
        self._matches = lru_cache(REMEMBERED_TRANSACTIONS)(self._match)
        with context.database.read() as tx:
            self._plans = {plan.id: plan for plan in tx.find(Plan)}
            self._trusted = readings.trusted_sources(tx)

    def plan(self, id: str) -> Plan:
        if id not in self._plans:
            with self._context.database.read() as tx:
                self._plans[id] = tx.require(Plan, id)
        return self._plans[id]

    def payment(self, payment: Payment) -> Finding:
        plan = self.plan(payment.plan_id)
        result, detail = self._judge(payment, plan)
        shown = views.tx_hash(payment.tx_hash, plan.chain_family) or None
        return Finding(
            result, int(plan.chain_id), shown, detail, payment.subscription_id, payment.id
        )

    def batch(self, batch: Batch) -> list[Finding]:
        """One finding for each wallet with a difference, or else one for the whole batch."""
        with self._context.database.read() as tx:
            attempts = tx.find_in(Attempt, "batch_id", [batch.id])
            links = _links(tx, attempts)
        chain_id = int(batch.chain_id)
        family = self.plan(links[attempts[0].authorization_id].plan_id).chain_family
        named = [each for attempt in attempts for each in attempt.tx_hashes]
        hashes = list(dict.fromkeys(reversed([*named, *batch.tx_hashes])))
        landed = next((h for h in hashes if self.look_up(chain_id, h).state != "not_found"), None)
        shown = views.tx_hash(landed or next(iter(hashes), None), family)
        if landed is None:
            verdicts = [self._judge_unfound(batch, attempts, hashes)]
        elif not (found := self.look_up(chain_id, landed)).is_final:
            verdicts = [(Result.TOO_EARLY, "its transaction is not final yet", None)]
        else:
            verdicts = self._judge_wallets(batch, attempts, links, landed, found)
        return [
            Finding(result, chain_id, shown, detail, subscription_id, batch_id=batch.id)
            for result, detail, subscription_id in verdicts or [(Result.AGREES, "", None)]
        ]

    def _judge(self, payment: Payment, plan: Plan) -> tuple[Result, str]:
        if not re.fullmatch(r"[0-9a-f]{64}", payment.tx_hash):
            return Result.UNKNOWN, "the gateway named no transaction"
        found = self.look_up(int(plan.chain_id), payment.tx_hash)
        said = f"the gateway reported {with_currency(payment.amount, plan)}"
        if found.state == "not_found":
            return self._judge_missing(payment, plan, said)
        if found.state == "mined":
            return Result.TOO_EARLY, "its transaction is not final yet"
        if found.state == "reverted":
            return Result.CONTRADICTED, f"{said}, but the transaction reverted"
        if not (token := self.token(plan)):
            return Result.UNKNOWN, f"the address of {plan.currency} is not known"
        claims, matched = self._matches(int(plan.chain_id), payment.tx_hash)
        if not (claim := claims.get(payment.id)):
            return Result.UNKNOWN, "the gateway named no wallet"
        if claim.amount != payment.amount:
            return Result.TOO_EARLY, "the gateway has just corrected its amount"
        if payment.id in matched:
            return Result.AGREES, ""
        total = transfers.moved(found.transfers, claim.wallet, token)
        shown = with_currency(total, plan) if total else f"no {plan.currency}"
        others = sum(each.wallet == claim.wallet for each in claims.values()) > 1
        return Result.CONTRADICTED, (
            f"{said}, but the transaction moved {shown} from that wallet"
            + (" for all its payments together" if others else "")
        )

    def _judge_missing(self, payment: Payment, plan: Plan, said: str) -> tuple[Result, str]:
        if self._context.clock.now() < payment.created_at + REPORTING_SECONDS:
            return Result.TOO_EARLY, "the node has not seen its transaction yet"
        # An imported payment is older than its record, by nobody knows how much.
        datable = payment.source != "import" and payment.chain_check is not ChainCheck.CONFIRMED
        if datable and self.remembers(int(plan.chain_id), payment, [payment.tx_hash]):
            return Result.CONTRADICTED, f"{said}, but {NO_SUCH_TRANSACTION}"
        return Result.UNKNOWN, "the node does not have its transaction, and may not go back so far"

    def _judge_unfound(
        self, batch: Batch, attempts: Sequence[Attempt], hashes: Sequence[str]
    ) -> tuple[Result, str, str | None]:
        if any(attempt.closed_at is None for attempt in attempts):
            return Result.TOO_EARLY, "its charges have no outcome yet", None
        if not hashes:
            if any(attempt.status is AttemptStatus.RELEASED for attempt in attempts):
                return Result.UNKNOWN, "the signer named no transaction", None
        elif self._context.clock.now() < batch.created_at + REPORTING_SECONDS:
            return Result.TOO_EARLY, "the node has not seen its transaction yet", None
        elif not self.remembers(int(batch.chain_id), batch, hashes):
            detail = "the node does not have its transaction, and may not go back so far"
            return Result.UNKNOWN, detail, None
        return Result.AGREES, "", None  # it was never mined, and so moved nothing

    def _judge_wallets(
        self,
        batch: Batch,
        attempts: Sequence[Attempt],
        links: dict[str, Authorization],
        tx_hash: str,
        found: ChainTransaction,
    ) -> list[tuple[Result, str, str | None]]:
        with self._context.database.read() as tx:
            paid = {each.authorization_id: each for each in _payments_in(tx, tx_hash)}
        by_wallet = defaultdict(list)
        for attempt in attempts:
            link = links[attempt.authorization_id]
            by_wallet[address(link.wallet), self.token(self.plan(link.plan_id))].append(attempt)
        verdicts: list[tuple[Result, str, str | None]] = []
        for (wallet, token), own in by_wallet.items():
            plans = {each.id: self.plan(links[each.authorization_id].plan_id) for each in own}
            silent = [
                each
                for each in own
                if each.authorization_id not in paid and each.status is not AttemptStatus.SUCCEEDED
            ]
            first = (silent or own)[0]
            if wallet is None:
                if silent:
                    verdicts.append(
                        (Result.UNKNOWN, "the gateway named no wallet", first.subscription_id)
                    )
                continue
            reported = [
                self._accounted(paid.get(each.authorization_id), plans[each.id])
                for each in own
                if each not in silent
            ]
            if not silent and any(not certain for _, certain in reported):
                continue  # whatever differs is a finding about the payment
            total = transfers.moved(found.transfers, wallet, token)
            price = min(plan.amount for plan in plans.values())
            if rest := transfers.unreported(total, [amount for amount, _ in reported], price):
                amount = with_currency(rest, plans[first.id])
                verdicts.append(self._unreported(batch, first, amount))
        return verdicts

    def _unreported(self, batch: Batch, attempt: Attempt, amount: str) -> tuple[Result, str, str]:
        waiting = self._context.clock.now() < batch.created_at + REPORTING_SECONDS
        if waiting and attempt.closed_at is None:
            return Result.TOO_EARLY, "the gateway may still report it", attempt.subscription_id
        detail = f"our transaction moved {amount} from a wallet, and the gateway never reported it"
        return Result.UNREPORTED, detail, attempt.subscription_id

    def _accounted(self, payment: Payment | None, plan: Plan) -> tuple[int, bool]:
        """How much a reported charge explains, and whether the chain bears that amount out."""
        if payment and payment.id in self._matches(int(plan.chain_id), payment.tx_hash)[1]:
            return payment.amount, True
        return plan.amount, False

    def _match(self, chain_id: int, tx_hash: str) -> tuple[dict[str, Claim], set[str]]:
        """All payments that name a transaction compete for its transfers, the oldest first."""
        with self._context.database.read() as tx:
            payments = [each for each in _payments_in(tx, tx_hash) if each.voided_at is None]
            links = _links(tx, payments)
        claims = {}
        for each in payments:
            plan, wallet = self.plan(each.plan_id), address(links[each.authorization_id].wallet)
            if wallet and int(plan.chain_id) == chain_id and (token := self.token(plan)):
                claims[each.id] = Claim(each.id, token, wallet, each.amount)
        moved = self.look_up(chain_id, tx_hash).transfers
        return claims, transfers.match(list(claims.values()), moved)

    def token(self, plan: Plan) -> str | None:
        """The token's address: as the gateway lists it, or else one that charges have confirmed."""
        return address(self._tokens.address_of(plan) or readings.proven_token(self._trusted, plan))

    def remembers(
        self, chain_id: int, record: Payment | Refund | Batch, missing: Collection[str]
    ) -> bool:
        """Whether the node has another payment's transaction from before this record was made.

        A node that is pruned, or is on another network, also says that it finds nothing.
        """
        columns = tables.payments.c
        on_chain = [id for id, plan in self._plans.items() if int(plan.chain_id) == chain_id]
        nearby = (
            sa.select(columns.tx_hash)
            .where(columns.plan_id.in_(on_chain), columns.source != "import")
            .where(columns.tx_hash.not_in(["", *missing]))
            .where(columns.chain_check != ChainCheck.CONTRADICTED)
            .limit(NEARBY_PAYMENTS)
        )
        same_moment = f"pay_{record.id.partition('_')[2]}"  # IDs sort by time after their prefix
        before = nearby.where(columns.id < same_moment).order_by(columns.id.desc())
        # For a chain's first payment, one just after it has to do.
        after = nearby.where(columns.id > same_moment, columns.created_at < record.created_at + DAY)
        with self._context.database.read() as tx:
            hashes = tx.execute(before).scalars().all()
            hashes = hashes or tx.execute(after.order_by(columns.id)).scalars().all()
        # Try payments further and further away, since the nearest may be falsely reported too.
        others = list(dict.fromkeys(hashes))
        witnesses = [*others[:1], *others[1:2], *others[4:5], *others[16:17], *others[-1:]]
        return any(self.look_up(chain_id, each).is_final for each in witnesses)


def _payments_in(tx: Transaction, tx_hash: str) -> list[Payment]:
    return tx.find_in(Payment, "tx_hash", [tx_hash])


def _links(tx: Transaction, records: Sequence[Attempt | Payment]) -> dict[str, Authorization]:
    ids = {each.authorization_id for each in records}
    return {link.id: link for link in tx.find_in(Authorization, "id", ids)}
