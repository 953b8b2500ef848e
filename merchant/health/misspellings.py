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
    """The environment and the vendor's env file hold others' names too, so it must be close."""
    prefix, _, rest = name.partition("_")
    for known in difflib.get_close_matches(name, _KNOWN, cutoff=0.85):
        # A long prefix in common makes any two names look alike.
        if not known.startswith(f"{prefix}_") or _alike(rest, known.partition("_")[2], 0.75):
            return known
    if not name.startswith(_OURS):
        return None
    # An abbreviation, or the right name after the wrong prefix, for a setting that is not set.
    unset = {known.partition("_")[2]: known for known in _KNOWN if known not in env}
    found = difflib.get_close_matches(rest, unset, 1, cutoff=0.65)
    return unset[found[0]] if found else None


def _alike(one: str, other: str, cutoff: float) -> bool:
    return difflib.SequenceMatcher(None, one, other).ratio() >= cutoff
