"""Comparing what the gateway reported with the tokens that one transaction moved."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import NamedTuple

# A payment may be split in this many transfers: the merchant's share, and fees.
MOST_PARTS = 3
# How many different transfers out of one wallet are tried as parts of a payment.
MOST_COMBINED = 40
_BASE58 = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"


class Transfer(NamedTuple):
    """Addresses are as `address` gives them."""

    token: str
    sender: str
    recipient: str
    amount: int


class Claim(NamedTuple):
    """What a payment says has left a wallet."""

    id: str
    token: str
    wallet: str
    amount: int


def address(written: str | None) -> str | None:
    """An EVM or TRON address as 40 hex digits, however it is written. None for other text."""
    text = (written or "").strip()
    if found := re.fullmatch(r"(?:0[xX])?(?:41)?([0-9a-fA-F]{40})", text):
        return found[1].lower()
    if not re.fullmatch(f"T[{_BASE58}]{{33}}", text):
        return None
    number = 0
    for letter in text:
        number = number * 58 + _BASE58.index(letter)
    return f"{number:050x}"[2:42]  # between TRON's prefix and the checksum


def match(claims: Sequence[Claim], transfers: Iterable[Transfer]) -> set[str]:
    """The IDs of the claims that the transfers bear out. No transfer counts twice.

    Whole amounts are matched before split ones. The parts of one go to different recipients, so
    two charges of a wallet never pass for one of twice the amount.
    """
    unused, matched = Counter(transfers), set()
    for parts in range(1, MOST_PARTS + 1):
        for claim in claims:
            if claim.id not in matched and (found := _parts_of(claim, unused, parts)):
                unused.subtract(found)
                matched.add(claim.id)
    return matched


def moved(transfers: Iterable[Transfer], wallet: str, token: str | None) -> int:
    """All that left the wallet, in this token or, with None, in any."""
    own = (each for each in transfers if each.sender == wallet and token in (None, each.token))
    return sum(each.amount for each in own)


def unreported(total: int, reported: Sequence[int], smallest_price: int) -> int:
    """What left a wallet beyond its reported charges. A rest below half a price is a fee."""
    rest = total - sum(reported)
    return 0 if reported and rest * 2 < smallest_price else rest


def _parts_of(claim: Claim, unused: Counter[Transfer], parts: int) -> tuple[Transfer, ...]:
    own = [
        each
        for each, count in unused.items()
        if count and (each.token, each.sender) == (claim.token, claim.wallet)
    ]
    for chosen in combinations(own if parts == 1 else own[:MOST_COMBINED], parts):
        apart = len({each.recipient for each in chosen}) == parts
        if apart and sum(each.amount for each in chosen) == claim.amount:
            return chosen
    return ()
