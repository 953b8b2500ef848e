"""Single values that every process shares: the billing hold, and the signer's last status."""

import time
from dataclasses import asdict, dataclass
from typing import Any

import sqlalchemy as sa

from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.errors import NotAllowed
from merchant.storage import alerts
from merchant.storage.records import JobRun
from merchant.storage.tables import controls
from merchant.storage.transaction import Transaction

HOLD = "billing_hold"
ALERT_LEDGER = "notifications"
SIGNER_STATUS = "signer_status"
# When reconciliation last read the gateway's whole list. Unset, its next run does.
WHOLE_LIST = "whole list"


@dataclass(frozen=True)
class Hold:
    reason: str
    since: int
    # Real time. If set, the hold cannot be released until a later reconciliation has finished.
    reconcile_after: float | None = None


def get(tx: Transaction, name: str) -> Any:
    return tx.execute(sa.select(controls.c.value).where(controls.c.id == name)).scalar()


def put(tx: Transaction, name: str, value: Any) -> None:
    if not tx.insert_if_absent(controls, {"id": name, "value": value}):
        tx.execute(controls.update().where(controls.c.id == name).values(value=value))


def current_hold(tx: Transaction, *, block_changes: bool = False) -> Hold | None:
    """With `block_changes`, nobody can place a hold until this transaction ends."""
    query = sa.select(controls.c.value).where(controls.c.id == HOLD)
    value = tx.execute(query.with_for_update(read=True) if block_changes else query).scalar()
    return Hold(**value) if value else None


def hold_billing(tx: Transaction, reason: str, now: int, *, until_reconciled: bool = False) -> None:
    earlier = current_hold(tx)
    reconcile_after = earlier.reconcile_after if earlier else None
    put(tx, HOLD, asdict(Hold(reason, now, time.time() if until_reconciled else reconcile_after)))
    message = f"no charge is being sent: {reason}"
    alerts.raise_alert(
        tx, Alert(kind=AlertKind.BILLING_HELD, subject="billing", message=message, raised_at=now)
    )


def release_billing(tx: Transaction) -> None:
    hold = current_hold(tx)
    if hold and hold.reconcile_after:
        run = tx.get(JobRun, "reconcile")
        if not run or (run.started_at or 0) < hold.reconcile_after:
            message = "reconciliation has not caught up yet; run `paycycle-merchant run-once` first"
            raise NotAllowed("not_reconciled", message)
    put(tx, HOLD, None)
    alerts.solve(tx, AlertKind.BILLING_HELD, "billing")
