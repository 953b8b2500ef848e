"""Variables that look like settings and are none. Ignored, one would fall back to a default."""

import difflib
import logging
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from merchant.settings import Settings
from paycycle.config import read_env

log = logging.getLogger(__name__)

_KNOWN = [name.upper() for name in Settings.model_fields]
_OURS = ("MERCHANT_", "PAY_", "MER_")
# Libraries read these from the process's environment, where an env file does not put them.
_FOR_LIBRARIES = {
    *("ALL_PROXY", "HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY"),
    *("CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "SSL_CERT_DIR", "SSL_CERT_FILE"),
}


class Stray(NamedTuple):
    problem: str  # never with the value, which may be a secret
    meant: str | None = None


def warn(env_file: Path | None = None) -> None:
    for stray in find(read_env(env_file)):
        log.warning(stray.problem)


def find(env: Mapping[str, str]) -> Iterator[Stray]:
    for name in sorted(env.keys() - _KNOWN):
        if name.upper() in _FOR_LIBRARIES:
            if not (os.environ.get(name.upper()) or os.environ.get(name.lower())):
                yield Stray(f"{name} has no effect in an env file; set it in the environment")
        elif meant := _nearest(name.upper(), env):
            yield Stray(f"{name} is not a setting; did you mean {meant}?", meant)
        elif name.startswith(_OURS):
            yield Stray(f"{name} is not a setting, and is ignored")


def _nearest(name: str, env: Mapping[str, str]) -> str | None:
    matches = [known for known in _KNOWN if _is_slip(name, known, is_set=known in env)]
    return max(matches, key=lambda known: _likeness(name, known), default=None)


def _is_slip(name: str, known: str, *, is_set: bool) -> bool:
    """The environment holds other programs' names too, so it must be close.

    The first word is compared apart, since a long one in common makes any two names look alike.
    """
    (prefix, _, rest), (known_prefix, _, known_rest) = name.partition("_"), known.partition("_")
    if name.replace("_", "") == known.replace("_", ""):
        return True
    if prefix != known_prefix:
        mistaken = _likeness(prefix, known_prefix) >= 0.8 or name.startswith(_OURS)
        return mistaken and rest == known_rest
    one_letter_off = len(rest) == len(known_rest) and sum(map(str.__ne__, rest, known_rest)) == 1
    letters = iter(known_rest)
    shortened = len(rest) >= 5 and rest[0] == known_rest[0] and all(c in letters for c in rest)
    return one_letter_off or _likeness(rest, known_rest) >= 0.75 or (shortened and not is_set)


def _likeness(one: str, other: str) -> float:
    return difflib.SequenceMatcher(None, one, other).ratio()
