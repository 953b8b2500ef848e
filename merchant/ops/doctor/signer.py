"""Whether the signer answers, and serves every chain that a plan is on."""

from collections.abc import Iterator

from merchant.ops.doctor.findings import Finding
from merchant.rules.records import Plan
from merchant.signer_client import NoAnswer, PaycycleSigner, SignerError, VendorSigner

_LOOK_CLOSER = "Run `paycycle-signer doctor` on the signer's host."


def check(client: PaycycleSigner | VendorSigner, plans: list[Plan]) -> Iterator[Finding]:
    try:
        if isinstance(client, VendorSigner):
            client.ping()
            yield Finding("signer", "ok", "something answers at SIGNER_URL")
            detail = "only a charge can try them; `paycycle-merchant testnet` makes one"
            yield Finding("signer routes", "not checked", detail)
            return
        chains = {int(chain["chainId"]): chain for chain in client.status()}
    except NoAnswer as error:
        yield Finding("signer", "failed", str(error), "Start the signer, or correct SIGNER_URL.")
        return
    except SignerError as error:
        remedy = "Check SIGNER_SECRET on both sides, SIGNER_KIND, and both hosts' clocks."
        yield Finding("signer", "failed", str(error), remedy)
        return
    served = ", ".join(f"{id} ({chain.get('family')})" for id, chain in chains.items())
    yield Finding("signer", "ok", f"secret accepted; chains: {served or 'none'}")
    needed = {(int(plan.chain_id), plan.chain_family) for plan in plans}
    in_use = {int(plan.chain_id) for plan in plans if not plan.archived}
    for id, family in sorted(needed):
        if chains.get(id, {}).get("family") != family:
            detail = f"a plan is on {family} chain {id}, which the signer does not serve"
            remedy = f'Give its configuration [chains.{id}] with family = "{family}".'
            yield Finding("signer", "failed" if id in in_use else "warning", detail, remedy)
    for id, chain in chains.items():
        if chain.get("error"):
            yield Finding("signer", "failed", f"chain {id}: {chain['error']}", _LOOK_CLOSER)
        for alert in chain.get("alerts") or []:
            if alert["message"] != chain.get("error"):
                yield Finding("signer", "warning", f"chain {id}: {alert['message']}", _LOOK_CLOSER)
