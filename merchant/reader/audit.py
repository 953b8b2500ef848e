"""Checking every payment and every transaction of ours in a span of time against the chain.

Each chain's progress is stored as it goes, so an audit that was cut short carries on from there.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple, TypeVar

import sqlalchemy as sa

from merchant.context import Context
from merchant.reader import verdicts
from merchant.reader.evidence import Examiner, Finding, Result
from merchant.reader_client import Busy, ReaderClient, ReaderError
from merchant.rules.calendar import DAY
from merchant.rules.records import Batch, Payment, Plan
from merchant.storage import controls, tables
from merchant.storage.transaction import Condition

R = TypeVar("R", Payment, Batch)
T = TypeVar("T")

PAGE = 100
RESUMABLE_SECONDS = DAY
EXAMPLES = 20  # of each reason why something could not be checked
# How long to wait, each time, for a reader that is yielding to billing.
BUSY_WAITS = (1, 2, 4, 8, 15, 30, 60)

Row = dict[str, Any]


class Span(NamedTuple):
    since: int | None
    until: int | None


@dataclass
class ChainAudit:
    chain_id: int
    span: list[int | None]
    saved_at: float = 0
    # The IDs up to which payments and batches have been gone through, and how many that was.
    after: dict[str, str] = field(default_factory=dict)
    seen: int = 0
    payments: int = 0  # that were checked
    transactions: int = 0
    voided: int = 0
    differences: list[Row] = field(default_factory=list)
    unchecked: dict[str, Row] = field(default_factory=dict)  # by reason: a count and examples
    # Of this run only.
    total: int = 0
    resumed: bool = False
    stopped_by: str | None = None

    def note(self, finding: Finding) -> bool:
        """Returns whether the chain could tell."""
        row = asdict(finding)
        if finding.result in (Result.CONTRADICTED, Result.UNREPORTED):
            self.differences.append(row)
        elif finding.result is not Result.AGREES:
            group = self.unchecked.setdefault(finding.detail, {"count": 0, "examples": []})
            group["count"] += 1
            group["examples"] = [*group["examples"], row][:EXAMPLES]
            return False
        return True


def run(
    context: Context,
    reader: ReaderClient,
    span: Span,
    tell: Callable[[ChainAudit], None],
    *,
    restart: bool = False,
) -> list[ChainAudit]:
    """`tell` is called as each chain begins, and after each step."""
    with context.database.read() as tx:
        plans = tx.find(Plan)
    examiner, audits = Examiner(context, reader), []
    for chain_id in sorted({int(plan.chain_id) for plan in plans}):
        saved = None if restart else _saved(context, chain_id, span)
        audit = saved or ChainAudit(chain_id, list(span))
        own = [plan for plan in plans if int(plan.chain_id) == chain_id]
        _Auditor(context, examiner, audit, own, tell).run()
        audits.append(audit)
    with context.database.write() as tx:
        for audit in audits:
            if not audit.stopped_by:
                controls.put(tx, _name(audit.chain_id), None)
    return audits


class _Auditor:
    def __init__(
        self,
        context: Context,
        examiner: Examiner,
        audit: ChainAudit,
        plans: list[Plan],
        tell: Callable[[ChainAudit], None],
    ) -> None:
        self._context, self._examiner, self._audit, self._tell = context, examiner, audit, tell
        self._on_chain = {
            "payments": tables.payments.c.plan_id.in_([plan.id for plan in plans]),
            "batches": tables.batches.c.chain_id.in_({str(plan.chain_id) for plan in plans}),
        }

    def run(self) -> None:
        audit = self._audit
        with self._context.database.read() as tx:
            left = (tx.count(each, *self._left(each)) for each in (tables.payments, tables.batches))
            audit.total, audit.stopped_by = audit.seen + sum(left), None
        self._tell(audit)
        try:
            for payments in self._pages(Payment):
                self._check_payments(payments)
            for batches in self._pages(Batch):
                self._check_batches(batches)
        except ReaderError as error:
            audit.stopped_by = str(error)

    def _check_payments(self, payments: list[Payment]) -> None:
        audit, examined = self._audit, []
        try:
            for payment in payments:
                if payment.voided_at is None:
                    finding = _patiently(self._examiner.payment, payment)
                    examined.append((payment, finding))
                    audit.payments += audit.note(finding)
                else:
                    audit.voided += 1
                audit.after["payments"], audit.seen = payment.id, audit.seen + 1
        finally:
            with self._context.database.write() as tx:
                verdicts.of_payments(tx, examined, self._context.clock.now())
            self._save()

    def _check_batches(self, batches: list[Batch]) -> None:
        audit = self._audit
        try:
            for batch in batches:
                findings = _patiently(self._examiner.batch, batch)
                if batch.chain_check_at is not None:
                    with self._context.database.write() as tx:
                        verdicts.of_batch(tx, batch.id, findings, self._context.clock.now())
                could_tell = [audit.note(finding) for finding in findings]
                audit.transactions += all(could_tell) and findings[0].tx_hash is not None
                audit.after["batches"], audit.seen = batch.id, audit.seen + 1
        finally:
            self._save()

    def _pages(self, kind: type[R]) -> Iterator[list[R]]:
        table = tables.TABLE_OF[kind]
        while True:
            with self._context.database.read() as tx:
                page = tx.find(kind, *self._left(table), order_by=[table.c.id], limit=PAGE)
            if not page:
                return
            yield page

    def _left(self, table: sa.Table) -> list[Condition]:
        since, until = self._audit.span
        return [
            self._on_chain[table.name],
            table.c.id > self._audit.after.get(table.name, ""),
            *([] if since is None else [table.c.created_at >= since]),
            *([] if until is None else [table.c.created_at < until]),
        ]

    def _save(self) -> None:
        audit = self._audit
        audit.saved_at, audit.total = time.time(), max(audit.total, audit.seen)
        with self._context.database.write() as tx:
            controls.put(tx, _name(audit.chain_id), asdict(audit))
        self._tell(audit)


def _patiently(examine: Callable[[R], T], record: R) -> T:
    for seconds in BUSY_WAITS:
        try:
            return examine(record)
        except Busy:
            time.sleep(seconds)
    return examine(record)


def _saved(context: Context, chain_id: int, span: Span) -> ChainAudit | None:
    with context.database.read() as tx:
        stored = controls.get(tx, _name(chain_id))
    if not stored or stored["span"] != list(span) or not stored["seen"]:
        return None
    is_recent = abs(time.time() - stored["saved_at"]) < RESUMABLE_SECONDS
    return ChainAudit(**stored | {"resumed": True}) if is_recent else None


def _name(chain_id: int) -> str:
    return f"audit of chain {chain_id}"
