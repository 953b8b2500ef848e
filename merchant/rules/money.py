"""Amounts: integers in a token's smallest unit inside, decimal strings outside."""

import re

from merchant.rules.errors import InvalidValue
from merchant.rules.records import Plan

MAX_DECIMALS = 30
AMOUNT_PATTERN = r"^[0-9]{1,30}(\.[0-9]{1,30})?$"


def to_units(amount: str, decimals: int, param: str = "amount") -> int:
    if not re.fullmatch(AMOUNT_PATTERN, amount):
        raise InvalidValue(param, 'must be a decimal string such as "29.99"')
    whole, _, fraction = amount.partition(".")
    fraction = fraction.rstrip("0")
    if len(fraction) > decimals:
        raise InvalidValue(param, f"has more than the currency's {decimals} decimal places")
    return int(whole + fraction.ljust(decimals, "0"))


def from_units(units: int, decimals: int) -> str:
    """Exact, with two decimal places at least where the token has them."""
    whole, rest = divmod(units, 10**decimals)
    if not decimals:
        return str(whole)
    return f"{whole}.{str(rest).zfill(decimals).rstrip('0').ljust(min(2, decimals), '0')}"


def with_currency(units: int, plan: Plan) -> str:
    """An amount of the plan's token for a message, such as "29.99 USDT"."""
    return f"{from_units(units, plan.decimals)} {plan.currency}"


def rescale(units: int, decimals: int, to_decimals: int) -> int:
    """The same amount in a token with other decimals, rounded down."""
    scaled: int = units * 10**to_decimals // 10**decimals
    return scaled
