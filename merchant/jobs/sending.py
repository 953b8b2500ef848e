"""Claiming one chain's charges, a batch at a time, and handing them to the signer."""

import logging
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from merchant.context import Context
from merchant.gateway.errors import GatewayError
from merchant.jobs import set_aside, signer_questions, tracking
from merchant.jobs.turn import Turn
from merchant.reader.evidence import REPORTING_SECONDS
from merchant.reader.screening import Readings, Screen
from merchant.rules import attempts
from merchant.rules.alerts import AlertKind
from merchant.rules.facts import Chargeable
from merchant.rules.ids import new_id
from merchant.rules.outcomes import BatchReport
from merchant.rules.records import Batch, Plan
from merchant.signer_client import (
    BatchTooLarge,
    Item,
    Mark,
    NoAnswer,
    NotSent,
    PaycycleSigner,
    Refused,
    Request,
    SignerError,
)
from merchant.storage import accounts, controls
from merchant.storage.outages import is_outage
from merchant.storage.queries import Due

log = logging.getLogger(__name__)

# With two requests in hand, one batch is claimed while the signer works on the other.
LANES = 2
# How long after the signer's timeout another worker takes over a request with no answer.
TAKEOVER_SECONDS = 2


class Candidate(NamedTuple):
    ours: Due
    row: Chargeable


Claimed = tuple[Batch, Request]


def send_chain(context: Context, turn: Turn, candidates: list[Candidate]) -> None:
    sender = _Sender(context, turn, candidates)
    lanes = LANES if sender.own_signer else 1
    with ThreadPoolExecutor(lanes, "sending") as pool:
        list(pool.map(lambda _: sender.work(), range(lanes)))
    if sender.answered or sender.problem:
        context.report(AlertKind.SIGNER_ERROR, f"chain {sender.plan.chain_id}", sender.problem)


def batch_size(context: Context, plan: Plan) -> int:
    size: int = getattr(context.settings, f"merchant_{plan.chain_family}_batch_size")
    return size


def goes_alone(context: Context, due: Due) -> bool:
    """The vendor's signer does not simulate, so one bad item could revert each retry for all."""
    return due.has_failed and not isinstance(context.signer, PaycycleSigner)


class _Sender:
    def __init__(self, context: Context, turn: Turn, candidates: list[Candidate]) -> None:
        self.context, self.turn = context, turn
        self.plan = candidates[0].ours.plan  # any of them names the chain
        self.own_signer = isinstance(context.signer, PaycycleSigner)
        self.size = batch_size(context, self.plan)
        self.tokens = _token_addresses(context, self.plan) if self.own_signer else {}
        self.extras = self._fill_extras(candidates)
        billable = [each for each in candidates if each.ours.plan.id in self.extras]
        self.queue = deque(sorted(billable, key=lambda c: (self._goes_alone(c), self._kind(c))))
        self.screen = Screen(context, int(self.plan.chain_id))
        self.lock = threading.Lock()
        self.answered = False
        self.problem: str | None = None

    def work(self) -> None:
        """The first failure ends the chain's run: what is not claimed waits for the next one."""
        while not self.problem and (chunk := self._take()):
            self.turn.checkpoint()
            funds = self.screen.read([each.ours.subscription_id for each in chunk])
            signer = self.context.signer
            mark = signer.mark() if isinstance(signer, PaycycleSigner) else None
            if claimed := self._claim_what_can_be(chunk, mark, funds):
                self._send(*claimed, chunk)

    def _goes_alone(self, candidate: Candidate) -> bool:
        return goes_alone(self.context, candidate.ours)

    def _joins(self, first: Candidate, other: Candidate) -> bool:
        return not self._goes_alone(other) and self._kind(first) == self._kind(other)

    def _kind(self, candidate: Candidate) -> str:
        """A batch that names a plan, or its price or token, holds only charges that share it."""
        return self.extras[candidate.ours.plan.id]

    def _fill_extras(self, candidates: list[Candidate]) -> dict[str, str]:
        """By plan. One for which the profile cannot be filled in is left out, and alerted."""
        extras = {}
        for plan in {each.ours.plan.id: each.ours.plan for each in candidates}.values():
            problem = None
            try:
                extras[plan.id] = repr({k: str(v) for k, v in self._extra(plan, "").items()})
            except GatewayError as error:
                problem = f"plan {plan.id} is not billed: {error}"
            if self.context.profile.tables["extra.signer"]:
                self.context.report(AlertKind.NOT_BILLED, f"plan {plan.id}", problem)
        return extras

    def _extra(self, plan: Plan, batch_id: str) -> dict[str, object]:
        gateway = self.context.gateway
        return {} if self.own_signer else gateway.extra("signer", plan, reference=batch_id)

    def _take(self) -> list[Candidate]:
        with self.lock:
            chunk = [self.queue.popleft()] if self.queue else []
            while self.queue and len(chunk) < self.size and self._joins(chunk[0], self.queue[0]):
                chunk.append(self.queue.popleft())
            return chunk

    def _claim_what_can_be(
        self, chunk: list[Candidate], mark: Mark | None, funds: Readings
    ) -> Claimed | None:
        """Claim `chunk`. If that raises, set aside each charge that raises alone, and try again."""
        try:
            claimed = self._claim(chunk, mark, funds)
        except Exception as error:
            if is_outage(error) or isinstance(error, GatewayError):
                raise
            for each in chunk:
                with set_aside.on_failure(self.turn, each.ours.subscription_id):
                    self._claim([each], mark, funds, trial=True)
            chunk[:] = [c for c in chunk if c.ours.subscription_id not in self.turn.resting]
            claimed = self._claim(chunk, mark, funds) if chunk else None
        for each in chunk:
            self.turn.resting.pop(each.ours.subscription_id, None)
        return claimed

    def _claim(
        self, chunk: list[Candidate], mark: Mark | None, funds: Readings, *, trial: bool = False
    ) -> Claimed | None:
        """Open an attempt for each charge that is still allowed, and return the batch to send.

        This locks the subscriptions, as a cancel or pause does, and runs just before sending. So
        any stop that has been stored by now is obeyed. A `trial` is rolled back.
        """
        context, batch_id, items = self.context, new_id("bat"), []
        extra = self._extra(chunk[0].ours.plan, batch_id)
        rows = {candidate.ours.subscription_id: candidate.row for candidate in chunk}
        with context.database.write() as tx:
            if controls.current_hold(tx, block_changes=True):
                return None
            now = context.clock.now()
            with accounts.changing(tx, rows, now) as loaded:
                for account in self.screen.admit(tx, loaded, rows, batch_id, funds):
                    row, plan = rows[account.subscription.id], account.plan
                    if attempts.claim(account, row, batch_id):
                        token = self.tokens.get(plan.currency.upper())
                        items.append(Item(row, account.authorization.wallet, token, plan.amount))
                batch = self._batch(batch_id, len(items), now, mark)
                if items:
                    tx.add(batch)
            if trial:
                tx.flush()
                tx.connection.rollback()
        chain_id, family = self.plan.chain_id, self.plan.chain_family
        request = Request(batch_id, chain_id, family, items, extra, batch.journal_id)
        return (batch, request) if items else None

    def _batch(self, id: str, size: int, now: int, mark: Mark | None) -> Batch:
        settings, sent_at = self.context.settings, time.time()
        return Batch(
            id=id,
            chain_id=str(self.plan.chain_id),
            signer_kind=settings.signer_kind,
            size=size,
            sent_at=sent_at,
            check_at=sent_at + settings.merchant_signer_timeout + TAKEOVER_SECONDS,
            created_at=now,
            chain_check_at=now + REPORTING_SECONDS,
            journal_id=mark.journal_id if mark else None,
            journal_sequence=mark.sequence if mark else None,
        )

    def _send(self, batch: Batch, request: Request, chunk: list[Candidate]) -> None:
        report: BatchReport | None
        try:
            report = self.context.signer.submit(request)
            self.answered = True
        except BatchTooLarge as error:
            tracking.record(self.context, request.id, BatchReport("voided", error=str(error)))
            with self.lock:
                self.size = min(self.size, error.limit)
                self.queue.extendleft(reversed(chunk))
            return
        except SignerError as error:
            self.problem = str(error)
            report = self._explain(batch, error)
        tracking.record(self.context, request.id, report)
        outcome = {"batch": request.id, "state": report.state if report else "unanswered"}
        log.info("handed %d charges to the signer", len(request.items), extra=outcome)

    def _explain(self, batch: Batch, error: SignerError) -> BatchReport | None:
        """Find out what became of a request that failed. None leaves that to the tracker."""
        signer = self.context.signer
        if isinstance(error, NotSent):
            return BatchReport("voided", error=str(error))
        if isinstance(error, Refused):
            return BatchReport("refused", error=str(error))
        if not isinstance(signer, PaycycleSigner):
            return BatchReport("unknown", error=str(error))
        try:
            report = signer_questions.void(signer, batch)
        except SignerError:
            return None
        if report is None or report.state != "voided":
            return report
        return BatchReport("voided" if isinstance(error, NoAnswer) else "refused", error=str(error))


def _token_addresses(context: Context, plan: Plan) -> dict[str, str]:
    """They only help the signer to explain a failure, so billing goes on without them."""
    try:
        currencies = context.gateway.currencies(plan.chain_id)
    except GatewayError as error:
        log.warning("could not list the chain's currencies: %s", error)
        return {}
    return {each.symbol.upper(): each.address for each in currencies if each.address}
