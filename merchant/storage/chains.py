"""The gateway's chains and tokens as it last listed them, so that no page has to wait for it."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict

from merchant.rules import chains
from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.chains import Chain, Currency
from merchant.rules.records import Plan
from merchant.storage import alerts, controls
from merchant.storage.transaction import Transaction

_NAME = "gateway_chains"


def known(tx: Transaction) -> dict[int, Chain]:
    """Empty until the gateway has been asked."""
    found = {}
    for each in controls.get(tx, _NAME) or []:
        listed = each["currencies"]
        currencies = None if listed is None else tuple(Currency(**token) for token in listed)
        found[each["id"]] = Chain(each["id"], each["name"], currencies)
    return found


def names(tx: Transaction) -> dict[str, str]:
    """By chain ID: the gateway's name for the network or, where it gives none, the signer's."""
    signing = (controls.get(tx, controls.SIGNER_STATUS) or {}).get("chains", [])
    found = {str(each["chainId"]): str(each["network"]) for each in signing if each.get("network")}
    return found | {str(id): chain.name for id, chain in known(tx).items() if chain.name}


def keep(tx: Transaction, listed: Iterable[Chain]) -> None:
    controls.put(tx, _NAME, [asdict(chain) for chain in listed])


def check_plan(tx: Transaction, plan: Plan, listed: Mapping[int, Chain], now: int) -> None:
    """Keep an alert open while the plan contradicts the gateway and takes subscriptions."""
    if listed and not plan.archived and (problem := chains.misfit(plan, listed)):
        message = f"plan {plan.id} contradicts the gateway: {problem}"
        alert = Alert(kind=AlertKind.PLAN_MISMATCH, subject=plan.id, message=message, raised_at=now)
        alerts.raise_alert(tx, alert)
    else:
        alerts.solve(tx, AlertKind.PLAN_MISMATCH, plan.id)
