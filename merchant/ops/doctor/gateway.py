"""Whether the gateway answers and admits us, and whether it knows what the plans name."""

import time
from collections.abc import Iterator

import requests

from merchant.gateway.client import GatewayClient
from merchant.gateway.errors import (
    GatewayBlocked,
    GatewayError,
    GatewayUnauthorized,
    GatewayUnavailable,
    WireError,
)
from merchant.ops.doctor.findings import Finding, misfits
from merchant.ops.doctor.guessing import Draft
from merchant.rules.chains import Chain, misfit
from merchant.rules.records import Plan
from paycycle import outbound

SIGNATURE_WINDOW = 60
SKEW_WARNING = 10


def check_access(client: GatewayClient, draft: Draft) -> tuple[list[Finding], bool]:
    """Also returns whether further calls are worth making."""
    skews: list[float] = []

    def note_date(response: requests.Response, **_: object) -> None:
        if theirs := outbound.server_time(response):
            skews.append(time.time() - theirs - 0.5)  # the header is rounded down to a second

    client.session.hooks["response"].append(note_date)
    errors: list[WireError] = []
    findings, admitted = list[Finding](), False
    try:
        chains = draft.read(client.chains, errors)
        admitted = True
        findings += misfits("gateway", errors, draft)
        if chains is not None:
            listed = ", ".join(f"{id} ({name})" for id, name in chains.items()) or "none"
            findings.append(Finding("gateway", "ok", f"credentials accepted; chains: {listed}"))
    except GatewayBlocked as error:
        remedy = (
            "Check HTTPS_PROXY, any firewall, and that the vendor admits this host's IP address."
            " The request may not have reached the gateway."
        )
        findings.append(Finding("gateway", "failed", str(error), remedy))
    except GatewayUnauthorized as error:
        remedy = "Check MER_API_KEY and MER_API_SECRET, that they are for PAY_ENV, and the clock."
        findings.append(Finding("gateway", "failed", str(error), remedy))
    except GatewayUnavailable as error:
        remedy = f"Check that this host can reach {client.api_url}, and any proxy between."
        findings.append(Finding("gateway", "failed", str(error), remedy))
    except GatewayError as error:
        remedy = "Check that PAY_API_URL ends in /api/mer; then routes.chains and envelope.success."
        findings.append(Finding("gateway", "failed", str(error), remedy))
    return [*findings, _clock(skews)], admitted


def _clock(skews: list[float]) -> Finding:
    if not skews:
        return Finding("clock", "not checked", "no reply carried the gateway's time")
    skew = abs(skews[0])
    detail = f"{skew:.0f} s {'ahead of' if skews[0] > 0 else 'behind'} the gateway's"
    if skew < SKEW_WARNING:
        return Finding("clock", "ok", f"within {skew + 1:.0f} s of the gateway's")
    remedy = f"Turn on NTP. Signatures are refused beyond {SIGNATURE_WINDOW} s."
    return Finding("clock", "failed" if skew > SIGNATURE_WINDOW else "warning", detail, remedy)


def check_plans(client: GatewayClient, plans: list[Plan]) -> Iterator[Finding]:
    if not plans:
        yield Finding("plans", "not checked", "there are none")
        return
    try:
        used = {int(plan.chain_id) for plan in plans}
        listed = {
            id: Chain(id, name, tuple(client.currencies(id)))
            for id, name in client.chains().items()
            if id in used
        }
    except GatewayError as error:
        yield Finding("plans", "failed", str(error), "Check routes.chains and routes.currencies.")
        return
    problems = [misfit(plan, listed) for plan in plans]
    for plan, problem in zip(plans, problems, strict=True):
        if problem:
            remedy = "Create the plan again with the gateway's values, and archive this one."
            yield Finding(
                "plans", "warning" if plan.archived else "failed", f"{plan.id}: {problem}", remedy
            )
    if not any(problems):
        detail = f"chain, currency and decimals fit for all {len(plans)}; no route shows prices"
        yield Finding("plans", "ok", detail)
