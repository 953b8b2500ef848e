"""What the signer paid the network for each transaction, and each payment's share of that."""

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import sqlalchemy as sa

from merchant.context import Context
from merchant.rules.money import from_units
from merchant.rules.records import Attempt, AttemptStatus, Batch, BatchStatus, Payment
from merchant.signer_client import NoAnswer, PaycycleSigner, SignerError
from merchant.storage import tables
from merchant.storage.transaction import Condition, Transaction

log = logging.getLogger(__name__)

# The most that one run asks about. A backlog, as after an upgrade, is worked off newest first.
MOST_ASKED = 200
# Spelled as in its partial index.
_IS_PENDING = cast(Condition, sa.text("fee_pending"))


class Fee(NamedTuple):
    amount: str  # in whole coins
    coin: str | None


class Charges(NamedTuple):
    """The attempts that succeeded in one batch."""

    number: int
    first_id: str


def collect(
    context: Context,
    signer: PaycycleSigner,
    status: Sequence[Mapping[str, Any]],
    checkpoint: Callable[[], None],
) -> None:
    """Ask about closed batches. The gateway often settles one before its fee is final."""
    chains = {str(each["chainId"]): each for each in status if "nativeDecimals" in each}
    columns = tables.batches.c
    where = _IS_PENDING, columns.status == BatchStatus.CLOSED, columns.chain_id.in_(chains)
    with context.database.read() as tx:
        batches = tx.find(Batch, *where, order_by=[columns.id.desc()], limit=MOST_ASKED)
    learnt: dict[str, dict[str, Any]] = {}
    for batch in batches:
        checkpoint()
        try:
            was_sent = batch.signer_kind == "paycycle" and batch.tx_hashes
            report = signer.look_up(batch.id) if was_sent else None
        except SignerError as error:
            log.warning("could not learn the fee of batch %s: %s", batch.id, error)
            if isinstance(error, NoAnswer):
                break
            continue
        if report is None or report.state != "pending":
            chain = chains[batch.chain_id]
            learnt[batch.id] = {
                "fee": report.fee if report else None,
                "fee_coin": chain.get("coin"),
                "fee_decimals": chain["nativeDecimals"],
            }
    if learnt:
        with context.database.write() as tx:
            for id, values in sorted(learnt.items()):
                row = tables.batches.update().where(columns.id == id)
                tx.execute(row.values(**values, fee_pending=False))


def of_batch(batch: Batch, units: int | None = None) -> Fee | None:
    """Its whole fee, or so many units of it."""
    if batch.fee is None or batch.fee_decimals is None:
        return None
    shown = from_units(batch.fee if units is None else units, batch.fee_decimals)
    return Fee(shown, batch.fee_coin)


def of_payments(tx: Transaction, payments: Sequence[Payment]) -> dict[str, Fee]:
    """A transaction's fee is split evenly among its payments. The first bears the remainder."""
    attempts = _attempts_of(tx, payments)
    ids = {attempt.batch_id for attempt in attempts.values()}
    batches = {batch.id: batch for batch in tx.find_in(Batch, "id", ids)}
    charged, fees = charges(tx, list(ids)), {}
    for payment_id, attempt in attempts.items():
        batch, (number, first_id) = batches[attempt.batch_id], charged[attempt.batch_id]
        share, remainder = divmod(batch.fee or 0, number)
        if fee := of_batch(batch, share + remainder * (attempt.id == first_id)):
            fees[payment_id] = fee
    return fees


def charges(tx: Transaction, batch_ids: Sequence[str]) -> dict[str, Charges]:
    columns = tables.attempts.c
    query = (
        sa.select(columns.batch_id, sa.func.count(), sa.func.min(columns.id))
        .where(columns.batch_id.in_(batch_ids), columns.status == AttemptStatus.SUCCEEDED)
        .group_by(columns.batch_id)
    )
    return {id: Charges(number, first_id) for id, number, first_id in tx.execute(query)}


def _attempts_of(tx: Transaction, payments: Sequence[Payment]) -> dict[str, Attempt]:
    """The attempt that made each payment. One that we did not ask for has none."""
    found: dict[str, Attempt] = {}
    # Most are found by their intent. Only the rest need their subscription's whole history.
    for column in ("intent_id", "subscription_id"):
        wanted = [each for each in payments if each.id not in found and getattr(each, column)]
        succeeded = defaultdict(list)
        for attempt in tx.find_in(Attempt, column, {getattr(each, column) for each in wanted}):
            if attempt.status is AttemptStatus.SUCCEEDED:
                succeeded[attempt.authorization_id].append(attempt)
        for payment in wanted:
            for attempt in succeeded[payment.authorization_id]:
                if payment.tx_hash in attempt.tx_hashes:
                    found[payment.id] = attempt
    return found
