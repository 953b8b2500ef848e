"""Amounts, dates and networks in plain text, as pages, receipts and mail all give them."""

from collections.abc import Mapping
from urllib.parse import urlsplit

from merchant import views
from merchant.rules.calendar import utc
from merchant.rules.chains import Chain
from merchant.rules.money import from_units
from merchant.rules.records import GatewayId, Plan
from merchant.settings import Settings
from paycycle.wording import counted


def amount(units: int, decimals: int) -> str:
    whole, point, fraction = from_units(units, decimals).partition(".")
    return f"{int(whole):,}{point}{fraction}"


def money(units: int, plan: Plan) -> str:
    return f"{amount(units, plan.decimals)} {plan.currency}"


def rhythm(plan: Plan) -> str:
    if plan.interval_unit is None:
        return "once"
    if plan.interval_count == 1:
        return f"per {plan.interval_unit}"
    return f"every {counted(plan.interval_count, plan.interval_unit)}"


def price(plan: Plan) -> str:
    return f"{money(plan.amount, plan)} {rhythm(plan)}"


def item(product: str | None, plan: str) -> str:
    """What was bought. A plan that is named after its product does not repeat it."""
    if not product or plan.casefold().startswith(product.casefold()):
        return plan
    return f"{product} ({plan})"


def day(time: int) -> str:
    return f"{utc(time).day} {utc(time):%b}"


def plain_date(time: int) -> str:
    return f"{day(time)} {utc(time).year}"


def shown_hash(stored: str, plan: Plan) -> str:
    return views.tx_hash(stored, plan.chain_family) or ""


def chain_name(known: Mapping[int, Chain], chain_id: GatewayId, family: str | None) -> str:
    """The gateway's name for it. Until that is learnt, only TRON can be named."""
    if (chain := known.get(int(chain_id))) and chain.name:
        return chain.name
    return "TRON" if family == "tvm" else f"Chain {chain_id} at the gateway"


def network(settings: Settings, known: Mapping[int, Chain], plan: Plan) -> str:
    """The gateway's chain ID is not the network's own, so it is never shown as if it were."""
    chain = known.get(int(plan.chain_id))
    if plan.chain_family == "tvm" or (chain and chain.name):
        return chain_name(known, plan.chain_id, plan.chain_family)
    template = settings.merchant_explorers.get(str(int(plan.chain_id)))
    hint = f"explorer: {urlsplit(template).hostname}" if template else None
    hint = hint or f"the payment service's number for it is {plan.chain_id}"
    return f"the EVM network on which you approved ({hint})"
