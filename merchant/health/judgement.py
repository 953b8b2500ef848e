"""What the database shows to be stopping or delaying billing. It needs no worker."""

import time
from collections.abc import Iterator

import sqlalchemy as sa

from merchant.health import jobs
from merchant.health.problems import Problem
from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.calendar import DAY, HOUR
from merchant.settings import Settings
from merchant.storage import gathering, tables
from merchant.storage.transaction import Transaction
from paycycle.wording import span

CHARGE_WAIT_SECONDS = HOUR
CALLBACK_WAIT_SECONDS = 300
LONGEST_BACKOFF_SECONDS = DAY
ALERTS_READ = 200  # of each kind
MOST_COUNTED = 10_000

# The alerts that fail the check, and their names there. The others need attention, but billing
# goes on; if one keeps a charge from being sent, that shows as `charges_waiting`.
NAMES = {
    AlertKind.BILLING_HELD: "billing_held",
    AlertKind.CHARGE_FAILED: "charge_failed",
    AlertKind.CLOCK_SKEW: "clock",
    AlertKind.GATEWAY_ERROR: "gateway",
    AlertKind.JOB_FAILED: "job_failed",
    AlertKind.NOT_BILLED: "not_billed",
    AlertKind.OUTCOME_UNKNOWN: "outcome_unknown",
    AlertKind.PRICE_MISMATCH: "price_mismatch",
    AlertKind.PROFILE_MISMATCH: "profile_mismatch",
    AlertKind.RECORD_SET_ASIDE: "record_set_aside",
    AlertKind.ROWS_UNREADABLE: "rows_unreadable",
    AlertKind.SIGNER_ERROR: "signer",
}
# The signer's own alerts that do not mean that billing has stopped.
SIGNER_ADVICE = {
    "batch_failed",
    "batch_reduced",
    "burning_trx",
    "foreign_key_use",
    "gas_starved",
    "low_balance",
    "node_behind",
    "reorg",
}
_ABOUT_THE_NODE = ("node_", "wrong_network")


def judge(tx: Transaction, settings: Settings, now: int) -> list[Problem]:
    found = list(_alerts(tx, now))
    if all(problem.kind is not AlertKind.CLOCK_SKEW for problem in found):  # or ages mean nothing
        explained = {problem.subject for problem in found}
        found += jobs.late(tx, settings, explained)
        found += _charges_waiting(tx, settings, now)
        found += _callbacks_waiting(tx, now)
    return found


def name_of(kind: AlertKind, subject: str) -> str | None:
    """What the check calls an alert, or None if it does not fail on it."""
    if kind is AlertKind.SIGNER_ERROR:
        signers_kind = subject.rpartition(": ")[2]
        if signers_kind in SIGNER_ADVICE:
            return None
        if signers_kind == "node" or signers_kind.startswith(_ABOUT_THE_NODE):
            return "node"
    return NAMES.get(kind)


def _alerts(tx: Transaction, now: int) -> Iterator[Problem]:
    column = tables.alerts.c.kind
    open_kinds = tx.execute(sa.select(column).where(column.in_(NAMES)).distinct()).scalars().all()
    for kind in open_kinds:
        for alert in tx.find(Alert, column == kind, limit=ALERTS_READ):
            if (name := name_of(kind, alert.subject)) and not _is_history(tx, alert, now):
                yield Problem(name, kind, alert.subject, alert.message)


def _is_history(tx: Transaction, alert: Alert, now: int) -> bool:
    """Whether this is an alert about a failed batch, with no charge left to retry.

    Such an alert stays open until the chain's next batch, which may be a month away, so it must not
    fail the check.
    """
    refused = alert.kind is AlertKind.SIGNER_ERROR and alert.subject.startswith("chain ")
    if not (refused or alert.kind is AlertKind.CHARGE_FAILED):
        return False
    ours = tables.subscriptions.c
    to_be_retried = (ours.bill_at <= now) | (ours.backoffs > 0)
    waiting = sa.select(ours.id).where(ours.bill_at <= now + LONGEST_BACKOFF_SECONDS, to_be_retried)
    return tx.execute(waiting.limit(1)).first() is None


def _charges_waiting(tx: Transaction, settings: Settings, now: int) -> Iterator[Problem]:
    """A contract whose month is longer than ours makes a charge wait, and that is no fault."""
    ours, theirs = tables.subscriptions.c, tables.authorizations.c
    wait = max(CHARGE_WAIT_SECONDS, int(jobs.LATE_AFTER_INTERVALS * settings.merchant_bill_seconds))
    waiting = (
        sa.select(ours.id)
        .join(tables.authorizations, theirs.id == ours.authorization_id)
        .where(gathering.is_overdue(tx, now - wait - 1))
        .where(sa.func.coalesce(theirs.next_pay_time, 0) < now - wait)
    )
    if count := _count(tx, waiting):
        cause = f"{_counted(count, 'charge')} been due for over {span(wait)}"
        yield Problem("charges_waiting", AlertKind.CHARGES_WAITING, "charges", cause)


def _callbacks_waiting(tx: Transaction, now: int) -> Iterator[Problem]:
    columns = tables.callbacks.c
    # `retry_at` is 0 until the first try. After that it says when the next one was due.
    waiting = sa.select(columns.id).where(
        columns.retry_at < time.time() - CALLBACK_WAIT_SECONDS,
        columns.received_at < now - CALLBACK_WAIT_SECONDS,
    )
    if count := _count(tx, waiting):
        cause = f"{_counted(count, 'callback')} waited for over {span(CALLBACK_WAIT_SECONDS)}"
        yield Problem("callbacks_waiting", AlertKind.CALLBACKS_WAITING, "callbacks", cause)


def _count(tx: Transaction, rows: sa.Select[str]) -> int:
    some = rows.limit(MOST_COUNTED).subquery()
    count: int = tx.execute(sa.select(sa.func.count()).select_from(some)).scalar_one()
    return count


def _counted(count: int, noun: str) -> str:
    if count == 1:
        return f"1 {noun} has"
    return f"{count:,}{' or more' if count == MOST_COUNTED else ''} {noun}s have"
