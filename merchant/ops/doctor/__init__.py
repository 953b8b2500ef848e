"""Checking an installation. It only reads, and runs every check that a broken setup allows."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from merchant.context import clock_for, gateway_for, signer_for
from merchant.gateway.profile import Profile
from merchant.ops.doctor import (
    callbacks,
    gateway,
    health,
    lists,
    local,
    mail,
    public_url,
    reader,
    signer,
)
from merchant.ops.doctor.findings import Finding
from merchant.ops.doctor.guessing import Draft
from paycycle.config import ConfigError
from paycycle.logs import Redactor


@dataclass(frozen=True)
class Diagnosis:
    findings: list[Finding]
    # The whole file for PAY_PROFILE, with the present overrides, if there is anything to suggest.
    profile: str | None

    @property
    def ok(self) -> bool:
        return all(finding.status != "failed" for finding in self.findings)


def examine(env_file: Path | None) -> Diagnosis:
    setup = local.read_setup(env_file)
    findings = list(local.check_settings(setup))
    try:
        draft = Draft(Profile.load(setup.settings.pay_profile))
        findings.append(Finding("profile", "ok", str(setup.settings.pay_profile or "the default")))
    except ConfigError as error:
        draft = Draft(Profile.load())
        remedy = "Correct the file. The checks below use the default profile."
        findings.append(Finding("profile", "failed", str(error), remedy))
    stored = local.Stored()
    findings += local.check_database(setup, stored)
    findings += _check_gateway(setup, stored, draft)
    if lacking := setup.lacks("MERCHANT_PUBLIC_URL", "MERCHANT_SECRET_KEY", "MER_API_SECRET"):
        findings.append(Finding(public_url.NAME, "not checked", lacking))
    else:
        findings += public_url.check(setup.settings, draft.configured)
    findings += callbacks.check(stored, draft)
    findings += callbacks.check_reasons(stored, draft)
    findings += callbacks.check_time_zone(stored, draft, clock_for(setup.settings).now())
    if lacking := setup.lacks("SIGNER_URL", "SIGNER_KIND", "SIGNER_SECRET"):
        findings.append(Finding("signer", "not checked", lacking))
    else:
        with closing(signer_for(setup.settings, draft.profile)) as client:
            findings += signer.check(client, stored.plans)
    findings += reader.check(setup, stored)
    findings += mail.check(setup)
    findings += health.check(setup, env_file)
    redact = Redactor(setup.settings.secrets)
    return Diagnosis(
        [each._replace(detail=redact(each.detail)) for each in findings],
        draft.as_toml() if draft.changed else None,
    )


def _check_gateway(setup: local.Setup, stored: local.Stored, draft: Draft) -> Iterator[Finding]:
    later = ["plans", "subscription list", "paging", "chargeable list"]
    if lacking := setup.lacks("PAY_ENV", "PAY_API_URL", "MER_API_KEY", "MER_API_SECRET"):
        yield from (Finding(name, "not checked", lacking) for name in ["gateway", "clock", *later])
        return
    with closing(gateway_for(setup.settings, draft.profile)) as client:
        client.retry_delays, client.plans = (), lambda: stored.plans
        findings, admitted = gateway.check_access(client, draft)
        yield from findings
        if not admitted:
            yield from (Finding(name, "not checked", "no access to the gateway") for name in later)
            return
        yield from gateway.check_plans(client, stored.plans)
        yield from lists.check(client, draft)
    detail = "making one changes the gateway; `paycycle-merchant testnet` tries it"
    yield Finding("links", "not checked", detail)
