"""Applying callbacks and list rows. They may repeat and come in any order."""

from dataclasses import replace

from merchant.rules import attempts, checkouts, endings, evidence, payments, states, timeline
from merchant.rules.account import Account
from merchant.rules.actors import GATEWAY
from merchant.rules.alerts import AlertKind
from merchant.rules.facts import Report, gateway_key
from merchant.rules.records import ERASED_USER, Authorization, AuthorizationStatus, EndReason, Plan

LINK_CREATED, SIGNED = AuthorizationStatus.LINK_CREATED, AuthorizationStatus.SIGNED
APPROVED, REVOKED = AuthorizationStatus.APPROVED, AuthorizationStatus.REVOKED
LAPSED, REPLACED = AuthorizationStatus.LAPSED, AuthorizationStatus.REPLACED

AWAITING_APPROVAL = (LINK_CREATED, SIGNED)
# An authorization only moves forward, so an old report cannot undo a newer one.
_RANK = {LINK_CREATED: 0, SIGNED: 1, LAPSED: 2, APPROVED: 3, REPLACED: 4, REVOKED: 5}


def can_be_approved(link: Authorization, now: int) -> bool:
    return link.status in AWAITING_APPROVAL and (link.link_expires_at or 0) > now


def mismatch(authorization: Authorization, plan: Plan, report: Report) -> str | None:
    """Why the report cannot be about this authorization, if it cannot."""
    comparisons = (
        ("plan", report.plan_key, gateway_key(plan.gateway_plan_id)),
        ("user", report.user_id, authorization.gateway_user_id),
        ("chain", report.chain_id, int(plan.chain_id)),
    )
    for what, theirs, ours in comparisons:
        if theirs is not None and ours not in (theirs, ERASED_USER):
            show = repr if what == "user" else str
            named = f"{what} {show(theirs)}, not {show(ours)}"
            return f"gateway subscription {report.key} names {named}; see row.{what}_id"
    return None


def is_news(authorization: Authorization, row: Report) -> bool:
    """Whether a list row shows anything that we have not applied."""
    return (
        _RANK[row.status or LINK_CREATED] > _RANK[authorization.status]
        or row.next_pay_time not in (None, authorization.next_pay_time)
        or row.user_hash not in (None, authorization.user_hash)
        or (row.charge is not None and row.charge.tx_hash != authorization.last_tx_hash)
        or _is_blanked(authorization, row)
    )


def _is_blanked(authorization: Authorization, row: Report) -> bool:
    """That is how a row with no hash may show that a one-time plan has been paid."""
    unpaid = row.status is APPROVED and authorization.last_tx_hash is None
    return unpaid and row.next_pay_time is None and authorization.next_pay_time is not None


def apply(account: Account, report: Report) -> bool:
    """Apply a matching report. False if part of it has to wait, and should be offered again."""
    with account.acted_on_by(GATEWAY):
        return _apply(account, report)


def _apply(account: Account, report: Report) -> bool:
    authorization = next(each for each in account.authorizations if each.gateway_key == report.key)
    revoked = REVOKED in (report.status, authorization.status)
    charge, doubt = evidence.weigh(account, authorization, report)
    if doubt and not report.listed:
        return False  # until the list has shown what happened
    report = replace(report, charge=charge)
    if doubt:
        problem = f"gateway subscription {report.key} is not booked as paid: {doubt}"
        account.alert(AlertKind.PROFILE_MISMATCH, problem)
    if report.status in (APPROVED, REVOKED) or _RANK[authorization.status] < _RANK[APPROVED]:
        authorization.user_hash = report.user_hash or authorization.user_hash
        authorization.wallet = report.wallet or authorization.wallet
    if report.status is SIGNED and authorization.status is LINK_CREATED:
        authorization.status = SIGNED
    # With callbacks lost, a revoked row's next pay time is the only sign that it was approved.
    was_approved = report.status is REVOKED and report.next_pay_time
    if report.status is APPROVED or report.charge or was_approved:
        # If the revocation overtook the approval, the two are now applied in their true order.
        _approve(account, authorization)
        timeline.advance(account)
    if revoked:
        authorization.status = REVOKED
    if report.charge:
        if authorization is account.successor and account.subscription.status in states.LIVE:
            return False  # it takes over when the old authorization's charge has an outcome
        payments.book(account, authorization, report.charge)
        if report.listed:
            account.solve(AlertKind.PROFILE_MISMATCH)  # an earlier reading may have been doubted
    if report.next_pay_time is not None:
        authorization.next_pay_time = max(report.next_pay_time, authorization.charged_until or 0)
    timeline.advance(account)
    failure, received_at = report.failure, report.received_at or account.now
    if failure and (paid := evidence.contradicted(account, authorization, failure, received_at)):
        problem = (
            f"payment {paid.id} was booked from the list, but a callback says that the charge"
            " failed; look it up on the chain, and see row.tx_hash and row.next_pay_time"
        )
        account.alert(AlertKind.PROFILE_MISMATCH, problem, subject=paid.id)
    return not failure or attempts.note_failure(account, authorization, failure, received_at)


def lapse(account: Account, authorization_id: str) -> None:
    """The link has expired, and the gateway has since confirmed that nobody approved it."""
    for authorization in account.authorizations:
        if authorization.id == authorization_id and authorization.status in AWAITING_APPROVAL:
            authorization.status = LAPSED


def _approve(account: Account, authorization: Authorization) -> None:
    if authorization.approved_at is not None:
        return
    revives = endings.approval_would_revive(account)
    is_late = authorization.from_checkout and not checkouts.choose(account, authorization)
    authorization.approved_at = account.now
    authorization.status = APPROVED
    if is_late or authorization is not (account.successor or account.authorization):
        authorization.status = REPLACED
        return
    subscription = account.subscription
    if revives and not _subscribed_again(account):
        if subscription.end_reason is not EndReason.LINK_LAPSED:
            account.emit("subscription.reactivated")
        endings.undo(account)
    if subscription.status in states.LIVE:
        account.emit("payment_method.attached", authorization)
        account.emit("subscription.authorized")


def _subscribed_again(account: Account) -> bool:
    subscription = account.subscription
    return checkouts.has_rival(account) or any(
        other.id > subscription.id
        and other.created_at >= (subscription.cancelled_at or 0)
        and other.end_reason is not EndReason.LINK_LAPSED
        for other in account.surroundings.siblings(subscription, account.plan)
    )
