"""A token's PIN. A few wrong ones lock a token for good, so none is tried twice."""

import os
import sys
import threading
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import click

from paycycle.config import ConfigError, read_text
from signer.key_uris import TokenUri
from signer.keys.local import one_line
from signer.keys.signing import KeyTrouble

_NO_PIN = "set SIGNER_PKCS11_PIN or SIGNER_PKCS11_PIN_FILE, or add pin-source to key"


class PinRefused(Exception):
    pass


@dataclass
class _Tries:
    """Of one token, whichever of its keys they were for."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    refused: set[str] = field(default_factory=set, repr=False)
    unanswered: set[str] = field(default_factory=set, repr=False)


class Pins:
    """No PIN goes to the log's redactor: blanking "1234" out of a known hash would reveal it."""

    def __init__(self, env: Mapping[str, str]) -> None:
        self._env = env
        self._typed: dict[tuple[object, ...], str] = {}
        self._tries: dict[tuple[Path, str], _Tries] = {}

    def require(self, uri: TokenUri) -> None:
        """Ask now for a PIN that is set nowhere, since a daemon cannot ask later."""
        if self._file(uri) or "SIGNER_PKCS11_PIN" in self._env or _token_of(uri) in self._typed:
            return
        if not sys.stdin.isatty():
            raise ConfigError(f"{uri.token_name} needs its PIN; {_NO_PIN}")
        prompt = f"PIN of {uri.token_name}"
        self._typed[_token_of(uri)] = click.prompt(prompt, hide_input=True, err=True)

    def log_in(
        self, uri: TokenUri, identity: str, flags: Collection[str], attempt: Callable[[str], None]
    ) -> None:
        """`flags` are the token's. `attempt` raises `PinRefused`, or `KeyTrouble` if in doubt."""
        token, pin = uri.token_name, self._read(uri)
        tries = self._tries.setdefault((uri.module.resolve(), identity), _Tries())
        with tries.lock:
            if "USER_PIN_LOCKED" in flags:
                raise KeyTrouble(f"{token} is locked", "have its security officer unlock the PIN")
            if pin not in tries.refused:
                counted = pin in tries.unanswered and "USER_PIN_COUNT_LOW" in flags
                if counted or "USER_PIN_FINAL_TRY" in flags:
                    raise KeyTrouble(
                        f"{token} has counted wrong PINs, and another could lock it",
                        "check the PIN, and log in once with the token's own tool",
                    )
                tries.unanswered.add(pin)
                try:
                    attempt(pin)
                except PinRefused:
                    tries.refused.add(pin)
                tries.unanswered.remove(pin)
            if pin in tries.refused:
                file = self._file(uri)
                raise KeyTrouble(
                    f"{token} refused the PIN, which is not tried again so as not to lock it",
                    f"correct {file}" if file else "correct SIGNER_PKCS11_PIN, and start again",
                )

    def _file(self, uri: TokenUri) -> Path | None:
        named = self._env.get("SIGNER_PKCS11_PIN_FILE")
        return uri.pin_file or (Path(named) if named else None)

    def _read(self, uri: TokenUri) -> str:
        """Afresh each time, so that correcting the file needs no restart."""
        try:
            if file := self._file(uri):
                if not os.path.lexists(file):  # then its name may be the PIN itself
                    setting = "pin-source" if uri.pin_file else "SIGNER_PKCS11_PIN_FILE"
                    raise ConfigError(f"{setting} names no file that the signer can reach")
                return _visible(one_line(read_text(file), str(file), "PIN"))
            if pin := self._env.get("SIGNER_PKCS11_PIN") or self._typed.get(_token_of(uri)):
                return _visible(one_line(pin, "SIGNER_PKCS11_PIN", "PIN"))
        except ConfigError as error:
            raise KeyTrouble(f"there is no PIN for {uri.token_name}: {error}") from None
        raise KeyTrouble(f"there is no PIN for {uri.token_name}", _NO_PIN)


def _token_of(uri: TokenUri) -> tuple[object, ...]:
    """Its name will not do, since two tokens may share a label."""
    return uri.module, *sorted(uri.token.items())


def _visible(pin: str) -> str:
    """A zero-width character, copied along with the PIN, would cost one of the token's tries."""
    return "".join(c for c in pin if unicodedata.category(c) != "Cf").strip()
