"""Copying the signer's status and fees, so that pages, alerts and exports never wait for it."""

import time

from merchant.accounting import signer_fees
from merchant.context import Context
from merchant.jobs.turn import Turn
from merchant.rules.alerts import Alert, AlertKind
from merchant.signer_client import PaycycleSigner
from merchant.storage import controls, tables

_PREFIX = "signer on chain "


def watch_signer(context: Context, turn: Turn) -> None:
    chains = []  # the vendor's signer has no status, so a move to it closes our signer's alerts
    if isinstance(context.signer, PaycycleSigner):
        chains = context.signer.status()
        with context.database.write() as tx:
            controls.put(tx, controls.SIGNER_STATUS, {"seen_at": time.time(), "chains": chains})
    with context.database.read() as tx:
        earlier = tx.find(Alert, tables.alerts.c.subject.startswith(_PREFIX))
    problems: dict[tuple[AlertKind, str], str | None] = {
        (alert.kind, alert.subject): None for alert in earlier
    }
    for chain in chains:
        unreachable = [{"kind": "node", "message": chain["error"]}] if chain.get("error") else []
        for alert in chain.get("alerts") or unreachable:
            kind = AlertKind.LOW_GAS if alert["kind"] == "low_balance" else AlertKind.SIGNER_ERROR
            problems[kind, f"{_PREFIX}{chain['chainId']}: {alert['kind']}"] = alert["message"]
    for (kind, subject), problem in problems.items():
        context.report(kind, subject, problem)
    if isinstance(context.signer, PaycycleSigner):
        signer_fees.collect(context, context.signer, chains, turn.checkpoint)
