"""Checking a refund's hash: did that transaction bring the amount to the wallet that paid?"""

from merchant import views
from merchant.context import Context
from merchant.reader import verdicts
from merchant.reader.evidence import (
    NO_SUCH_TRANSACTION,
    REPORTING_SECONDS,
    Examiner,
    Finding,
    Result,
)
from merchant.rules import refunds
from merchant.rules.alerts import AlertKind
from merchant.rules.money import with_currency
from merchant.rules.records import Authorization, ChainCheck, Payment, Plan, Refund, Subscription
from merchant.rules.transfers import address
from merchant.storage import alerts
from merchant.storage.transaction import Transaction


def examine(context: Context, examiner: Examiner, refund: Refund) -> Finding:
    plan = examiner.plan(refund.plan_id)
    result, detail = _judge(context, examiner, refund, plan)
    shown = views.tx_hash(refund.tx_hash, plan.chain_family)
    return Finding(
        result, int(plan.chain_id), shown, detail, refund.subscription_id, refund.payment_id
    )


def store(tx: Transaction, examined: Refund, finding: Finding, now: int) -> None:
    # Whoever changes a refund holds the lock of its subscription.
    tx.require(Subscription, examined.subscription_id, lock=True)
    refund = tx.require(Refund, examined.id, lock=True)
    if refund.voided_at:
        return
    refund.chain_check_at = (
        None if finding.is_settled else verdicts.next_look(refund.created_at, now)
    )
    check = verdicts.CHECKS.get(finding.result, refund.chain_check)
    if check is refund.chain_check:
        return
    refund.chain_check = check
    if check is ChainCheck.CONTRADICTED:
        verdicts.alert(tx, AlertKind.REFUND_MISMATCH, refund.id, finding, now)
    else:
        alerts.solve(tx, AlertKind.REFUND_MISMATCH, refund.id)


def _judge(context: Context, examiner: Examiner, refund: Refund, plan: Plan) -> tuple[Result, str]:
    assert refund.tx_hash, "only a refund with a hash is checked"
    chain_id, token = int(plan.chain_id), examiner.token(plan)
    found = examiner.look_up(chain_id, refund.tx_hash)
    said = f"a refund of {with_currency(refund.amount, plan)} was recorded"
    if found.state == "not_found":
        if context.clock.now() < refund.created_at + REPORTING_SECONDS:
            return Result.TOO_EARLY, "the node has not seen its transaction yet"
        if examiner.remembers(chain_id, refund, [refund.tx_hash]):
            return Result.CONTRADICTED, f"{said}, but {NO_SUCH_TRANSACTION}"
        return Result.UNKNOWN, "the node does not have its transaction, and may not go back so far"
    if found.state == "mined":
        return Result.TOO_EARLY, "its transaction is not final yet"
    if found.state == "reverted":
        return Result.CONTRADICTED, f"{said}, but the transaction reverted"
    if not token:
        return Result.UNKNOWN, f"the address of {plan.currency} is not known"
    with context.database.read() as tx:
        named = tx.find_in(Refund, "tx_hash", [refund.tx_hash], null="voided_at")
        wallets = {each.id: _wallet(tx, each) for each in [refund, *named]}
    if not (wallet := wallets[refund.id]):
        return Result.UNKNOWN, "the gateway named no wallet"
    plans = {each.id: examiner.plan(each.plan_id) for each in named}
    claims = [
        each
        for each in named
        if wallets[each.id] == wallet
        and (int(plans[each.id].chain_id), examiner.token(plans[each.id])) == (chain_id, token)
    ]
    received = [
        each.amount
        for each in found.transfers
        if (each.token, each.recipient) == (token, wallet) and each.sender != wallet
    ]
    if refund.id in refunds.borne_out(claims, received):
        return Result.AGREES, ""
    brought = with_currency(sum(received), plan) if received else f"no {plan.currency}"
    return Result.CONTRADICTED, (
        f"{said}, but the transaction brought {brought} to the wallet that paid"
        + (f", for {len(claims)} refunds together" if len(claims) > 1 else "")
    )


def _wallet(tx: Transaction, refund: Refund) -> str | None:
    payment = tx.require(Payment, refund.payment_id)
    return address(tx.require(Authorization, payment.authorization_id).wallet)
