"""Catching up with the gateway's list, so that nothing depends on a callback arriving."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

from merchant.context import Context
from merchant.gateway.client import Page
from merchant.gateway.errors import WireError
from merchant.jobs import set_aside
from merchant.jobs.turn import Turn
from merchant.rules import reports
from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.facts import Report, gateway_key
from merchant.rules.records import Authorization, AuthorizationStatus, GatewayId, Plan
from merchant.storage import accounts, tables


@dataclass
class Survey:
    """What reading some rows found."""

    wanted: Collection[str]
    current: set[str] = field(default_factory=set)  # wanted keys whose row is now applied
    set_aside: set[str] = field(default_factory=set)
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
    survey = Survey({authorization.gateway_key for authorization in overdue})
    _read(context, turn, context.gateway.subscriptions(), survey)
    _report(context, survey)
    _lapse(context, turn, _settled(context, turn, overdue, survey))


def refresh(context: Context, turn: Turn, gateway_ids: Sequence[GatewayId]) -> Survey:
    """Apply the present rows of these authorizations."""
    survey = _look_up(context, turn, gateway_ids)
    if survey.first_error:
        _report_unreadable(context, survey)
    return survey


def _look_up(context: Context, turn: Turn, gateway_ids: Sequence[GatewayId]) -> Survey:
    """One by one, unless reading the whole list is cheaper or is all that the gateway offers."""
    survey = Survey({gateway_key(each) for each in gateway_ids})
    if len(gateway_ids) > 2 and len(gateway_ids) > _pages_in_list(context):
        _read(context, turn, context.gateway.subscriptions(), survey)
        return survey
    for gateway_id in gateway_ids:
        rows_before = survey.rows
        _read(context, turn, context.gateway.subscriptions(gateway_id), survey)
        if survey.rows > rows_before + 1 or not context.gateway.list_filter:
            break  # that was the whole list
    return survey


def _read(context: Context, turn: Turn, pages: Iterable[Page[Report]], survey: Survey) -> None:
    for page in pages:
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
    """The links on which we have the gateway's word: their row, or that it has none."""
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
    set_aside.report(context, "gateway subscription", survey.set_aside)
    unknown = (
        f"{survey.unknown} approved at the gateway are not ours, such as {survey.first_unknown}"
    )
    context.report(AlertKind.UNKNOWN_SUBSCRIPTIONS, "gateway", unknown if survey.unknown else None)


def _report_unreadable(context: Context, survey: Survey) -> None:
    problem = f"{survey.unreadable} rows were skipped: {survey.first_error}"
    context.report(
        AlertKind.ROWS_UNREADABLE, "subscriptions", problem if survey.unreadable else None
    )


def _pages_in_list(context: Context) -> int:
    with context.database.read() as tx:
        rows = tx.count(tables.authorizations)
    return int(rows // context.profile["paging.page_size"]) + 1
