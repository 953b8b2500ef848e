"""Why a subscription that is due is not charged, so that the operator hears of it at once."""

from collections.abc import Mapping

from merchant.context import Context
from merchant.rules import evidence
from merchant.rules.alerts import AlertKind
from merchant.rules.calendar import iso
from merchant.rules.facts import Chargeable
from merchant.storage import alerts
from merchant.storage.queries import Due

# How long the chargeable list may take to show a subscription that has fallen due.
LIST_LAG_SECONDS = 600
SUBJECT = "due subscriptions"
NO_ROW = "the subscription list has no row for it; see [paging] and [extra.subscriptions]"


def objection(context: Context, ours: Due, row: Chargeable, now: int) -> str | None:
    """What speaks against charging a chargeable row, once its subscription's row has been read."""
    theirs, slack = row.next_pay_time or 0, evidence.slack(ours.plan)
    if not row.fits(ours.user_hash, has_paid=ours.has_paid):
        return "its userHash differs between the two lists; see row.user_hash"
    if theirs < (ours.charged_until or 0) or 0 < theirs < (ours.next_pay_time or 0) - slack:
        return "the chargeable list shows an old next pay time; see row.next_pay_time"
    if context.settings.signer_kind == "paycycle" and not row.key.isdecimal():
        return "its ID is no number, which the contract needs; use the vendor's signer"
    return _moved_by_itself(context, ours, theirs, now)


def absence(context: Context, ours: Due, now: int) -> str | None:
    """Why a due subscription that the gateway does not call chargeable needs an alert, if it does.

    Often it does not: the contract's month may simply be longer than ours.
    """
    if max(ours.next_pay_time or 0, ours.bill_at) < now - LIST_LAG_SECONDS:
        return (
            "the gateway does not list it as chargeable; if it is revoked there, see row.status,"
            " and otherwise [chargeable] and [extra.chargeable]"
        )
    return _moved_by_itself(context, ours, ours.next_pay_time or 0, now)


def is_reported(context: Context) -> bool:
    with context.database.read() as tx:
        return alerts.is_open(tx, AlertKind.NOT_BILLED, SUBJECT)


def report(context: Context, reasons: Mapping[str, str]) -> None:
    """`reasons` are by gateway key."""
    problem = None
    if reasons:
        key = min(reasons)
        others = f" (and {len(reasons) - 1} more)" if len(reasons) > 1 else ""
        problem = f"gateway subscription {key}{others} is due but not billed: {reasons[key]}"
    context.report(AlertKind.NOT_BILLED, SUBJECT, problem)


def _moved_by_itself(context: Context, ours: Due, next_pay_time: int, now: int) -> str | None:
    """The problem to report if the next pay time has moved with no charge that we know of.

    Someone else may have charged it, which a row with no hash cannot prove.
    """
    has_name = context.profile.name_in("subscriptions", "row.tx_hash")
    shows_hash = has_name and not context.profile["format.rows_may_lack_hash"]
    if ours.charged_until is None and shows_hash:
        return None  # its first payment may simply be due later
    if next_pay_time <= max(now, ours.charged_until or 0) + evidence.slack(ours.plan):
        return None
    is_a_guess = has_name and ours.charged_until is None
    return (
        f"its next pay time has moved to {iso(next_pay_time)} with no charge that we know of;"
        " look it up in the gateway's console, and see row.tx_hash"
        f"{' and format.rows_may_lack_hash' if is_a_guess else ''}"
    )
