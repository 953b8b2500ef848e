"""Amounts as people read them."""

from decimal import ROUND_DOWN, Decimal, localcontext


def show_amount(units: int, decimals: int, coin: str) -> str:
    """Cut to four decimals, or to four digits if it is below 1."""
    exact = Decimal(units).scaleb(-decimals)
    with localcontext(prec=max(exact.adjusted(), -1) + 5, rounding=ROUND_DOWN):
        return f"{exact.normalize():f} {coin}"
