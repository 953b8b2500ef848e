"""Catching up with the gateway's list, so that nothing depends on a callback arriving.

Every run reads the rows from which news is expected. The whole list is read less often as it grows.
"""

import time
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

import sqlalchemy as sa

from merchant.context import Context
from merchant.gateway.client import Page
from merchant.gateway.errors import WireError
from merchant.jobs import set_aside
from merchant.jobs.turn import Turn
from merchant.rules import reports
from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.calendar import DAY
from merchant.rules.facts import Report, gateway_key
from merchant.rules.records import Authorization, AuthorizationStatus, GatewayId, Plan
from merchant.storage import accounts, controls, tables
from merchant.storage.records import JobRun
from merchant.storage.transaction import Transaction
from paycycle.wording import counted

# The whole list is read at this pace on average, which makes 2,880 requests a day at any size.
SECONDS_PER_PAGE = 30
SET_ASIDE_NOUN = "gateway subscription"


@dataclass
class Survey:
    """The result of reading some of the gateway's rows: which were applied, and which were not."""

    wanted: Collection[str]
    current: set[str] = field(default_factory=set)  # wanted keys whose row is now applied
    set_aside: set[str] = field(default_factory=set)
    pages: int = 0
    rows: int = 0
    unknown: int = 0
    first_unknown: str | None = None
    unreadable: int = 0
    first_error: WireError | None = None


def reconcile(context: Context, turn: Turn) -> None:
    # Chosen before the list is read: only a row seen after the expiry proves that a link lapsed.
    with context.database.read() as tx:
        columns = tables.authorizations.c
        overdue = tx.find(
            Authorization,
            columns.status.in_(reports.AWAITING_APPROVAL),
            columns.link_expires_at < context.clock.now(),
        )
        awaited = None if turn.forced else _enough_to_ask_for(context, tx)
    if awaited is None:
        survey = _read_whole_list(context, turn, {each.gateway_key for each in overdue})
    else:
        survey = _ask_for_each(context, turn, awaited)
        _report_unreadable(context, survey)
        set_aside.report(context, SET_ASIDE_NOUN, survey.set_aside)
    _lapse(context, turn, _settled(context, turn, overdue, survey))


def _enough_to_ask_for(context: Context, tx: Transaction) -> list[GatewayId] | None:
    """The rows to read in this run, or None if it has to be the whole list."""
    settings, last = context.settings, controls.get(tx, controls.WHOLE_LIST)
    if not last or "merchant_reconcile_seconds" in settings.model_fields_set:
        return None
    every, read_at, pages = settings.merchant_reconcile_seconds, last["at"], last["pages"]
    interval = min(pages * SECONDS_PER_PAGE, DAY)
    if interval <= every or not 0 <= context.clock.now() - read_at < interval:
        return None
    if _may_have_missed_news(tx, every) or _has_troubled_rows(tx):
        return None
    awaited = _awaited(tx, most=pages)
    can_ask = len(awaited) < pages and context.gateway.list_filter
    return awaited if can_ask or not awaited else None


def _may_have_missed_news(tx: Transaction, every: float) -> bool:
    """After an outage, of ours or of the gateway's, or a restore, any callback may be lost."""
    run, hold = tx.get(JobRun, "reconcile"), controls.current_hold(tx)
    if not run or abs(time.time() - (run.finished_at or 0)) > 2 * every:
        return True
    return bool(hold and (hold.reconcile_after or 0) > (run.started_at or 0))


def _has_troubled_rows(tx: Transaction) -> bool:
    """Whether an alert about unreadable or unstorable rows is open. Only a full read closes it."""
    kind, subject = tables.alerts.c.kind, tables.alerts.c.subject
    unreadable = (kind == AlertKind.ROWS_UNREADABLE) & (subject == "subscriptions")
    unstorable = (kind == AlertKind.RECORD_SET_ASIDE) & subject.startswith(SET_ASIDE_NOUN)
    return tx.count(tables.alerts, unreadable | unstorable) > 0


def _awaited(tx: Transaction, most: int) -> list[GatewayId]:
    """Links that await approval, charges in flight, and rows that contradict our records."""
    links, attempts, alerts = tables.authorizations.c, tables.attempts.c, tables.alerts.c
    groups = (
        links.status.in_(reports.AWAITING_APPROVAL),
        links.id.in_(sa.select(attempts.authorization_id).where(attempts.closed_at.is_(None))),
        links.id.in_(sa.select(alerts.subject).where(alerts.kind == AlertKind.ROW_MISMATCH)),
    )
    found = (each for group in groups for each in tx.find(Authorization, group, limit=most))
    return list({each.id: each.gateway_id for each in found}.values())


def _read_whole_list(context: Context, turn: Turn, wanted: Collection[str]) -> Survey:
    survey, started_at = Survey(wanted), context.clock.now()
    _read(context, turn, context.gateway.subscriptions(), survey)
    _report(context, survey)
    with context.database.write() as tx:
        controls.put(tx, controls.WHOLE_LIST, {"at": started_at, "pages": survey.pages})
    return survey


def refresh(context: Context, turn: Turn, gateway_ids: Sequence[GatewayId]) -> Survey:
    """Apply the present rows of these authorizations."""
    survey = _look_up(context, turn, gateway_ids)
    if survey.first_error:
        _report_unreadable(context, survey)
    return survey


def _look_up(context: Context, turn: Turn, gateway_ids: Sequence[GatewayId]) -> Survey:
    """One by one, unless reading the whole list is cheaper or is all that the gateway offers."""
    if len(gateway_ids) <= 2 or len(gateway_ids) <= _pages_in_list(context):
        return _ask_for_each(context, turn, gateway_ids)
    survey = Survey({gateway_key(each) for each in gateway_ids})
    _read(context, turn, context.gateway.subscriptions(), survey)
    return survey


def _ask_for_each(context: Context, turn: Turn, gateway_ids: Sequence[GatewayId]) -> Survey:
    survey = Survey({gateway_key(each) for each in gateway_ids})
    for gateway_id in gateway_ids:
        rows_before = survey.rows
        _read(context, turn, context.gateway.subscriptions(gateway_id), survey)
        if survey.rows > rows_before + 1 or not context.gateway.list_filter:
            break  # that was the whole list
    return survey


def _read(context: Context, turn: Turn, pages: Iterable[Page[Report]], survey: Survey) -> None:
    for page in pages:
        survey.pages += 1
        survey.rows += len(page.rows) + len(page.errors)
        survey.unreadable += len(page.errors)
        survey.first_error = survey.first_error or next(iter(page.errors), None)
        _apply_page(context, turn, page.rows, survey)
        turn.checkpoint()


def _apply_page(context: Context, turn: Turn, rows: list[Report], survey: Survey) -> None:
    with context.database.read() as tx:
        found = tx.find_in(Authorization, "gateway_key", {row.key for row in rows})
        plans = {plan.id: plan for plan in tx.find_in(Plan, "id", {a.plan_id for a in found})}
        flagged = tx.find(Alert, tables.alerts.c.kind == AlertKind.ROW_MISMATCH)
    known = {authorization.gateway_key: authorization for authorization in found}
    mismatched = {alert.subject for alert in flagged}
    news = []
    for row in rows:
        authorization = known.get(row.key)
        if authorization is None:
            if row.status is AuthorizationStatus.APPROVED:
                survey.unknown += 1
                survey.first_unknown = survey.first_unknown or row.key
            continue
        problem = reports.mismatch(authorization, plans[authorization.plan_id], row)
        if problem or authorization.id in mismatched:
            context.report(AlertKind.ROW_MISMATCH, authorization.id, problem)
        if problem:
            continue
        if row.key in survey.wanted:
            survey.current.add(row.key)
        if reports.is_news(authorization, row):
            news.append((authorization.subscription_id, row))
    for _, row in turn.in_chunks(news, lambda chunk: _apply_rows(context, chunk)):
        survey.current.discard(row.key)
        survey.set_aside.add(row.key)


def _apply_rows(context: Context, news: Sequence[tuple[str, Report]]) -> None:
    ids = {subscription_id for subscription_id, _ in news}
    with (
        context.database.write() as tx,
        accounts.changing(tx, ids, context.clock.now(), history=True) as loaded,
    ):
        by_id = {account.subscription.id: account for account in loaded}
        for subscription_id, row in news:
            reports.apply(by_id[subscription_id], row)


def _settled(
    context: Context, turn: Turn, links: list[Authorization], survey: Survey
) -> list[Authorization]:
    """The links that may lapse: their row has just been read, or the gateway has none for them."""
    settled, whole_list = [], None
    for link in links:
        again = survey if link.gateway_key in survey.current else whole_list
        if again is None:
            # A list that changes while it is paged can skip a row, so ask for this one by itself.
            again = Survey(survey.wanted)
            _read(context, turn, context.gateway.subscriptions(link.gateway_id), again)
            whole_list = again if again.rows > 1 else None
        if link.gateway_key in again.current or not again.unreadable:
            settled.append(link)
    return settled


def _lapse(context: Context, turn: Turn, links: list[Authorization]) -> None:
    def lapse(chunk: Sequence[Authorization]) -> None:
        ids = {link.subscription_id for link in chunk}
        with (
            context.database.write() as tx,
            accounts.changing(tx, ids, context.clock.now()) as loaded,
        ):
            by_id = {account.subscription.id: account for account in loaded}
            for link in chunk:
                reports.lapse(by_id[link.subscription_id], link.id)

    set_aside.report(context, "link", [link.id for link in turn.in_chunks(links, lapse)])


def _report(context: Context, survey: Survey) -> None:
    _report_unreadable(context, survey)
    set_aside.report(context, SET_ASIDE_NOUN, survey.set_aside)
    unknown = (
        f"the gateway has {counted(survey.unknown, 'approved subscription')} that Paycycle does not"
        f" know and does not bill, starting with {survey.first_unknown}"
    )
    context.report(AlertKind.UNKNOWN_SUBSCRIPTIONS, "gateway", unknown if survey.unknown else None)


def _report_unreadable(context: Context, survey: Survey) -> None:
    problem = f"{counted(survey.unreadable, 'row')} could not be read: {survey.first_error}"
    context.report(
        AlertKind.ROWS_UNREADABLE, "subscriptions", problem if survey.unreadable else None
    )


def _pages_in_list(context: Context) -> int:
    with context.database.read() as tx:
        rows = tx.count(tables.authorizations)
    return int(rows // context.profile["paging.page_size"]) + 1
