"""The gateway's chains and their tokens, and whether a plan agrees with them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from merchant.rules.records import Family, GatewayId, Plan


@dataclass(frozen=True)
class Currency:
    symbol: str
    address: str
    decimals: int
    id: GatewayId | None = None

    @property
    def family(self) -> Family | None:
        if self.address.lower().startswith("0x"):
            return "evm"
        return "tvm" if re.fullmatch(r"T\w{33}|41[0-9a-fA-F]{40}", self.address) else None


@dataclass(frozen=True)
class Chain:
    id: int  # the gateway's number, not the network's
    name: str
    currencies: tuple[Currency, ...] | None = None  # None until the gateway has listed them

    @property
    def family(self) -> Family | None:
        """The gateway does not say, but its tokens' addresses do."""
        families = {each.family for each in self.currencies or ()} - {None}
        return families.pop() if len(families) == 1 else None

    def currency(self, symbol: str, decimals: int | None = None) -> Currency | None:
        """Of two tokens with one symbol, the one with these decimals."""
        named = [each for each in self.currencies or () if each.symbol.upper() == symbol.upper()]
        return min(named, key=lambda each: each.decimals != decimals, default=None)


def misfit(plan: Plan, chains: Mapping[int, Chain]) -> str | None:
    """How the plan contradicts the gateway, if it does."""
    chain = chains.get(int(plan.chain_id))
    if chain is None:
        return f"the gateway has no chain {plan.chain_id}"
    if chain.currencies is None:
        return None
    token = chain.currency(plan.currency, plan.decimals)
    if token is None:
        symbols = ", ".join(each.symbol for each in chain.currencies) or "nothing"
        return f"{chain.name} (chain {chain.id}) has {symbols}, but no {plan.currency}"
    if token.decimals != plan.decimals:
        return f"{plan.currency} has {token.decimals} decimals there, not {plan.decimals}"
    if token.family not in (None, plan.chain_family):
        return f"its token's address {token.address} is not of family {plan.chain_family}"
    return None
