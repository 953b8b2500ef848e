"""Whether each chain can be read, and whether charges have borne the readings out."""

from collections.abc import Iterator
from contextlib import closing

from merchant.context import reader_for, signer_for
from merchant.gateway.profile import Profile
from merchant.ops.doctor.findings import Finding
from merchant.ops.doctor.local import Setup, Stored
from merchant.reader.access import NOBODY, can_read
from merchant.reader.wallets import source_of
from merchant.reader_client import ReaderClient, ReaderError
from merchant.rules.records import Fault, Plan, ReadingSource
from merchant.signer_client import SignerError

CHECK = "readings"


def check(setup: Setup, stored: Stored) -> Iterator[Finding]:
    settings = setup.settings
    if lacking := setup.lacks("MERCHANT_READER_URL", "SIGNER_URL", "SIGNER_KIND", "SIGNER_SECRET"):
        yield Finding(CHECK, "not checked", lacking)
        return
    try:
        with closing(signer_for(settings, Profile.load())) as signer:
            is_on = settings.merchant_reader_url or can_read(signer)
    except SignerError:
        yield Finding(CHECK, "not checked", "the signer does not answer")
        return
    if not (is_on and (reader := reader_for(settings))):
        detail = "off; they need a current signer of ours, as SIGNER_URL or MERCHANT_READER_URL"
        yield Finding(CHECK, "ok", detail)
        return
    plans = {
        (int(plan.chain_id), plan.currency.upper(), plan.decimals): plan
        for plan in stored.plans
        if not plan.retired
    }
    with closing(reader):
        for _, plan in sorted(plans.items()):
            yield _check_token(reader, plan, stored, chosen=bool(settings.merchant_reader_url))


def _check_token(reader: ReaderClient, plan: Plan, stored: Stored, *, chosen: bool) -> Finding:
    chain_id = int(plan.chain_id)
    name = f"{plan.currency} on chain {chain_id}"
    own = [
        s for s in stored.sources if (s.chain_id, s.currency) == (chain_id, plan.currency.upper())
    ]
    try:
        answer = reader.wallets(chain_id, [NOBODY])
    except ReaderError as error:
        remedy = (
            "Check MERCHANT_READER_URL and SIGNER_SECRET, and that the reader's configuration has"
            f" [chains.{chain_id}] with a node that is up to date. Billing goes on meanwhile."
        )
        # The signer's own check fails for whatever is wrong with the signer.
        return Finding(CHECK, "failed" if chosen else "warning", f"{name}: {error}", remedy)
    # What was learnt about another spender or network says nothing about this one.
    current = [each for each in own if source_of(plan, each.token, answer).id == each.id]
    source = max(current, key=lambda each: (each.trusted, each.disagreed), default=None)
    if source and source.trusted:
        return Finding(CHECK, "ok", f"{name} ({source.network}): trusted")
    if source and source.disagreed:
        detail = (
            f"{name}: not trusted, because wallets that read as short of {source.misread} paid all"
            f" the same ({source.disagreed:,} so far)"
        )
        return Finding(CHECK, "failed", detail, _correction(source))
    if source and source.id in stored.silent_sources:
        detail = f"{name}: not trusted, because token {source.token or '(none)'} gives no answer"
        return Finding(CHECK, "warning", detail, _about_the_token(source))
    detail = f"{name}: not trusted yet; it will be once a wallet that reads as funded has paid"
    return Finding(CHECK, "ok", detail)


def _correction(source: ReadingSource) -> str:
    if source.misread is not Fault.ALLOWANCE:
        return _about_the_token(source)
    return (
        f"Set `spender` in the reader's [chains.{source.chain_id}] to the address that payers"
        f" approve, which a payer's approval shows on an explorer. It is {source.spender} now."
    )


def _about_the_token(source: ReadingSource) -> str:
    return (
        f"Check that the reader's nodes for chain {source.chain_id} are on the payers' network"
        f" (it reads {source.network}), and that the plan's currency and decimals are those of the"
        " token that they pay with. If the gateway lists no address for it, set `token` there."
    )
