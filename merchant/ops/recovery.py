"""From a restored database back to billing, without charging anything twice."""

from collections.abc import Iterator

import sqlalchemy as sa

from merchant.context import Context
from merchant.gateway import wire
from merchant.jobs.worker import Worker
from merchant.ops import importing
from merchant.ops.errors import OpsError
from merchant.receipts import issuing
from merchant.rules import states
from merchant.rules.facts import gateway_key
from merchant.rules.records import Authorization, AuthorizationStatus, IntentStatus
from merchant.signer_client import PaycycleSigner
from merchant.storage import controls, mail, tables
from merchant.storage.transaction import Transaction

RESTORED = "this database was restored from a backup; see `paycycle-merchant billing release`"


def mark_restored(tx: Transaction, now: int, last_receipt: int | None = None) -> None:
    controls.hold_billing(tx, RESTORED, now, until_reconciled=True)
    tx.execute(tables.jobs.delete())  # so that reconciliation runs at once
    tx.execute(tables.sessions.delete())  # some may have been signed out since
    mail.mark_restored(tx, now)
    if last_receipt:
        issuing.continue_after(tx, last_receipt)
    # The gateway's list shows only the last charge, which may be for a later period than the one
    # that was in flight at the backup. If it were booked to that old period, the present one could
    # be billed again. So those intents go back to pending, while their attempts stay open.
    intents, subscriptions = tables.intents, tables.subscriptions
    billable = sa.select(subscriptions.c.id).where(subscriptions.c.status.in_(states.BILLABLE))
    in_flight = intents.c.status == IntentStatus.PROCESSING, intents.c.subscription_id.in_(billable)
    tx.execute(intents.update().where(*in_flight).values(status=IntentStatus.PENDING))


def catch_up(context: Context, *, force: bool = False) -> None:
    """Reconcile now, and raise if anything shows that releasing the hold could charge twice.

    With `force`, only a failure to reconcile does.
    """
    # The signer comes first, so that what it has finished by now is in the list that we then read.
    obstacles = [] if force else list(_unreported_charges(context))
    worker = Worker(context)
    worker.jobs = [job for job in worker.jobs if job.name in ("callbacks", "tracking", "reconcile")]
    if problem := worker.run_once().get("reconcile"):
        obstacles.append(f"reconciliation failed: {problem}")
    elif not force:
        obstacles += _unknown_successors(context)
    if obstacles:
        raise OpsError("\n  ".join(["billing stays on hold:", *obstacles]))


def _unreported_charges(context: Context) -> Iterator[str]:
    """Charges sent after the backup, of which only the signer knows so far."""
    if not isinstance(context.signer, PaycycleSigner):
        return
    for chain in context.signer.status():
        name = f"chain {chain['chainId']}"
        if chain.get("openBatches"):
            yield f"the signer has open batches on {name}; wait until they are final"
        elif (last := chain.get("lastCharge")) and not _is_listed(context, last):
            yield f"the gateway does not show the charge {last['txHash']} on {name} yet; wait"


def _is_listed(context: Context, last: dict[str, list[int | str]]) -> bool:
    """The gateway reads a chain in order, so showing the last charge it has seen them all."""
    tx_hash = wire.hash32(last["txHash"])
    if not context.profile.name_in("subscriptions", "row.tx_hash"):
        return _have_moved_on(context, last["subscriptionIds"])
    return any(
        row.charge and row.charge.tx_hash == tx_hash
        for gateway_id in last["subscriptionIds"]
        for page in context.gateway.subscriptions(gateway_id)
        for row in page.rows
    )


def _have_moved_on(context: Context, gateway_ids: list[int | str]) -> bool:
    """Where rows have no hash, a charge shows as a next pay time that lies ahead."""
    keys = set(map(gateway_key, gateway_ids))
    return any(
        row.key in keys and (row.next_pay_time or 0) > context.clock.now()
        for page in context.gateway.subscriptions()
        for row in page.rows
    )


def _unknown_successors(context: Context) -> Iterator[str]:
    """After a change of wallet or plan the gateway still calls the old authorization chargeable."""
    for page in context.gateway.subscriptions():
        if page.errors:
            yield f"a row cannot be read; run `paycycle-merchant doctor`: {page.errors[0]}"
        with context.database.read() as tx:
            found = tx.find_in(Authorization, "gateway_key", {row.key for row in page.rows})
            known = {each.gateway_key for each in found}
            for row in page.rows:
                if row.key in known or row.status is not AuthorizationStatus.APPROVED:
                    continue
                if rival := importing.may_replace(tx, row):
                    yield f"gateway subscription {row.key}: {importing.rivalry(row, rival)}"
