"""E-mail addresses as people type them, and when two of them are the same."""

import re
import unicodedata

import idna

LONGEST = 254
_LONGEST_LOCAL_PART = 64
# What RFC 6532 allows without quotes. No comma or bracket can turn it into two addresses.
_WORD = r"[A-Za-z0-9!#$%&'*+/=?^_`{|}~\-\u00a1-\U0010ffff]+"
_LOCAL_PART = re.compile(rf"{_WORD}(\.{_WORD})*")
# Invisible, though not format characters: a joiner, the Hangul fillers and variation selectors.
_UNSEEN = re.compile(r"[\u034f\u115f\u1160\u3164\uffa0\ufe00-\ufe0f\U000e0100-\U000e01ef]")


def clean(typed: str) -> str:
    """The address to store. Raises `ValueError` unless mail could be sent to it."""
    if len(typed) > 4 * LONGEST or len(address := _plain(typed)) > LONGEST:
        raise ValueError(f"must be at most {LONGEST} characters")
    local, _, domain = address.rpartition("@")
    has_name = _LOCAL_PART.fullmatch(local) and local.isprintable() and "=?" not in local
    if not has_name or len(local) > _LONGEST_LOCAL_PART or "." not in (_ascii(domain) or ""):
        raise ValueError("must be an address such as name@example.com")
    return address


def key(address: str) -> str:
    """One form for every spelling: in any case or Unicode form, and with the domain in ASCII."""
    local, _, domain = _plain(address).rpartition("@")
    folded = unicodedata.normalize("NFKC", local.casefold())
    return f"{folded}@{_ascii(domain) or domain.lower()}"


def _plain(text: str) -> str:
    """Without invisible characters, full-width letters, or the dot that may end a domain."""
    visible = "".join(each for each in text if unicodedata.category(each) != "Cf")
    return unicodedata.normalize("NFKC", _UNSEEN.sub("", visible)).strip().removesuffix(".")


def _ascii(domain: str) -> str | None:
    try:
        encoded = idna.encode(domain, uts46=True).decode()
    except UnicodeError:
        return None
    return None if encoded.endswith(".") else encoded
