"""The jobs that read the chain between charges. A reader that fails only raises its own alert."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from merchant.context import Context
from merchant.jobs import set_aside
from merchant.jobs.turn import CHUNK, Turn
from merchant.reader import access, forecast, refunds, verdicts, wallets
from merchant.reader.evidence import Examiner
from merchant.reader_client import Busy, ReaderError
from merchant.rules import funds, money
from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.records import Batch, Payment, Refund
from merchant.signer_client import PaycycleSigner
from merchant.storage import accounts, readings, tables
from merchant.storage.transaction import Transaction
from paycycle.wording import counted

T = TypeVar("T")
R = TypeVar("R", Payment, Refund, Batch)

# Those who are due within three days are read at every so many runs.
SOON_EVERY = 6
# The most payments, and batches, that one run checks. A backlog is worked off, newest first.
MOST_CHECKED = 20_000
# After so many transactions that cannot be read, the fault is taken to be the whole chain's.
MOST_UNREADABLE = 6


def watch_funds(context: Context, turn: Turn) -> None:
    if context.reader is None:
        return
    every = SOON_EVERY * context.settings.merchant_funds_seconds
    with context.database.read() as tx:
        targets = readings.to_read(tx, context.clock.now(), every, everyone=turn.forced)
    if not targets or not (reader := access.find_reader(context)):
        return
    tokens, failed = access.Tokens(context), []
    for chain_id, own in _grouped((int(each.plan.chain_id), each) for each in targets).items():
        with access.reporting(context, chain_id):
            for seen in wallets.read(reader, tokens, own):
                failed += turn.in_chunks(list(seen), partial(_act_on, context, seen))
    set_aside.report(context, "reading for", failed)


def check_against_chain(context: Context, turn: Turn) -> None:
    failed = _check_chains(context, turn) if context.reader else set()
    access.close_mended_alerts(context, failed)


def forecast_fees(context: Context, turn: Turn) -> None:
    kind = AlertKind.FEES_RUNNING_OUT
    with context.database.read() as tx:
        earlier = tx.find(Alert, tables.alerts.c.kind == kind)
        own_signer = isinstance(context.signer, PaycycleSigner)
        coming = list(forecast.forecasts(tx, context.clock.now())) if own_signer else []
    problems = {alert.subject: None for alert in earlier} | {
        f"chain {each.chain_id}": _shortage(each) for each in coming
    }
    for subject, problem in problems.items():
        context.report(kind, subject, problem)


def _act_on(context: Context, seen: Mapping[str, wallets.Seen], ids: Sequence[str]) -> None:
    with context.database.write() as tx, accounts.changing(tx, ids, context.clock.now()) as loaded:
        recorded = wallets.record(tx, loaded, seen, charging=False)
        # A wallet that has paid unreported is short because of that, and must not pay again.
        unreported = tables.alerts.c.kind == AlertKind.UNREPORTED_TRANSFER
        paid = {each.subscription_id for each in tx.find(Alert, unreported)}
        for account in loaded:
            if account.subscription.id in recorded and account.subscription.id not in paid:
                funds.react(account)


class _Unreadable:
    """One chain's look-ups that failed in this run. A few of them hold up no other."""

    def __init__(self) -> None:
        self._errors: dict[str, ReaderError] = {}

    def unless(self, examine: Callable[[R], T], record: R, transaction: str) -> T | None:
        if transaction in self._errors:
            return None
        try:
            return examine(record)
        except ReaderError as error:
            self._errors[transaction] = error
            if isinstance(error, Busy) or len(self._errors) == MOST_UNREADABLE:
                self.raise_first()
            return None

    def raise_first(self) -> None:
        for error in self._errors.values():
            raise error


def _check_chains(context: Context, turn: Turn) -> set[int]:
    """Returns those on which something could not be read."""
    with context.database.read() as tx:
        now = None if turn.forced else context.clock.now()
        payments, batches = _waiting(tx, Payment, now), _waiting(tx, Batch, now)
        sent_back = _waiting(tx, Refund, now)
    if not (payments or batches or sent_back) or not (reader := access.find_reader(context)):
        return set()
    examiner = Examiner(context, reader)
    paid = _grouped((int(examiner.plan(each.plan_id).chain_id), each) for each in payments)
    sent = _grouped((int(each.chain_id), each) for each in batches)
    refunded = _grouped((int(examiner.plan(each.plan_id).chain_id), each) for each in sent_back)
    unfinished = {*paid, *sent, *refunded}
    for chain_id in sorted(unfinished):
        with access.reporting(context, chain_id):
            unreadable = _Unreadable()
            _check_payments(context, turn, examiner, paid[chain_id], unreadable)
            for batch in sent[chain_id]:
                turn.checkpoint()
                if findings := unreadable.unless(examiner.batch, batch, batch.id):
                    with context.database.write() as tx:
                        verdicts.of_batch(tx, batch.id, findings, context.clock.now())
            _check_refunds(context, turn, examiner, refunded[chain_id], unreadable)
            unreadable.raise_first()
            unfinished.remove(chain_id)
    return unfinished


def _check_payments(
    context: Context,
    turn: Turn,
    examiner: Examiner,
    payments: Sequence[Payment],
    unreadable: _Unreadable,
) -> None:
    for start in range(0, len(payments), CHUNK):
        examined = []
        try:
            for payment in payments[start : start + CHUNK]:
                turn.checkpoint()
                if finding := unreadable.unless(examiner.payment, payment, payment.tx_hash):
                    examined.append((payment, finding))
        finally:  # a throttled reader must not start again from the same payment for ever
            with context.database.write() as tx:
                verdicts.of_payments(tx, examined, context.clock.now())


def _check_refunds(
    context: Context,
    turn: Turn,
    examiner: Examiner,
    waiting: Sequence[Refund],
    unreadable: _Unreadable,
) -> None:
    examine = partial(refunds.examine, context, examiner)
    for refund in waiting:
        turn.checkpoint()
        if finding := unreadable.unless(examine, refund, refund.tx_hash or ""):
            with context.database.write() as tx:
                refunds.store(tx, refund, finding, context.clock.now())


def _waiting(tx: Transaction, kind: type[R], now: int | None) -> list[R]:
    check_at = tables.TABLE_OF[kind].c.chain_check_at
    is_due = check_at.is_not(None) if now is None else check_at <= now
    return tx.find(kind, is_due, order_by=[check_at.desc()], limit=MOST_CHECKED)


def _grouped(pairs: Iterable[tuple[int, T]]) -> dict[int, list[T]]:
    groups = defaultdict(list)
    for key, value in pairs:
        groups[key].append(value)
    return groups


def _shortage(coming: forecast.ChainForecast) -> str | None:
    _, status, expected = coming
    if expected.runs_out_in is None:
        return None
    days = expected.runs_out_in
    energy = expected.energy_lacking
    lacking = f", as {energy:,} energy is more than is staked" if energy else ""
    return (
        f"on {status.get('network') or coming.chain_id} the next {forecast.DAYS} days have"
        f" {counted(expected.charges, 'charge')}, costing about {_coins(expected.fees, status)}"
        f"{lacking}. The signer has"
        f" {_coins(int(status['balance']), status)}, and would run out"
        f" {'in ' + counted(days, 'day') if days else 'within a day'}"
    )


def _coins(units: int, status: Mapping[str, Any]) -> str:
    step = 10 ** max(len(str(units)) - 4, 0)  # four digits say enough
    shown = money.from_units(units // step * step, status["nativeDecimals"])
    return f"{shown} {status.get('coin') or 'coins'}"
