"""Wallet keys, from encrypted keystores or the vendor's environment variables."""

import json
import os
import re
import shlex
import sys
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from paycycle.config import UNDECODABLE, ConfigError, read_text
from signer.accounts import Account
from signer.config import ChainConfig
from signer.keys.signing import CURVE_ORDER

# Entries of a JSON map, whatever a shell or Docker has done to its quotes.
_ENTRY = re.compile(r"""[{,][\s"'\\]*(\d+)[\s"'\\]*:[\s"'\\]*([^\s"'\\,}]*)""")


def parse_key(text: str, source: str) -> bytes:
    match = re.fullmatch(r"(?:0[xX])?([0-9a-fA-F]{64})", text.strip())
    if not match or not 0 < int(match[1], 16) < CURVE_ORDER:
        raise ConfigError(f"{source} is not a private key (64 hex digits, with or without 0x)")
    return bytes.fromhex(match[1])


def key_from_env(env: Mapping[str, str], variable: str, chain_id: int) -> bytes:
    """Entries for other chains are not looked at, since the vendor's file has placeholders."""
    if variable not in env:
        raise ConfigError(f"chain {chain_id} has no key: set its keystore, or {variable}")
    entries = _ENTRY.findall(env[variable])
    if not entries:
        raise ConfigError(f'{variable} must be a JSON map such as {{"{chain_id}": "KEY"}}')
    source = f"the entry for chain {chain_id} in {variable}"
    found = {parse_key(value, source) for name, value in entries if name == str(chain_id)}
    if len(found) != 1:
        raise ConfigError(f"{variable} has {len(found) or 'no'} keys for chain {chain_id}")
    return found.pop()


def require_keystore(env: Mapping[str, str], chain_id: int, config: ChainConfig) -> None:
    """A missing keystore never falls back on the environment, whose key may be another."""
    if config.keystore is None or not _is_absent(config.keystore):
        return
    options = f"--family {config.family} --out {shlex.quote(str(config.keystore))}"
    remedy = f"run `paycycle-signer keys new {options}`, or `keys import`"
    if config.key_variable in env:
        remedy = (
            f"to use {config.key_variable}, delete the keystore line of [chains.{chain_id}], or"
            f" run `paycycle-signer keys import --chain {chain_id} {options}` with this env file"
        )
    raise ConfigError(f"there is no keystore {config.keystore}; {remedy}")


def _is_absent(path: Path) -> bool:
    try:
        return not path.exists()
    except OSError:  # reading it will say why
        return False


def read_password(env: Mapping[str, str], file: Path | None, *, confirm: bool = False) -> str:
    if file is None and "SIGNER_KEYSTORE_PASSWORD_FILE" in env:
        file = Path(env["SIGNER_KEYSTORE_PASSWORD_FILE"])
    if file is not None:
        return one_line(read_text(file), str(file))
    if "SIGNER_KEYSTORE_PASSWORD" in env:
        return one_line(env["SIGNER_KEYSTORE_PASSWORD"], "SIGNER_KEYSTORE_PASSWORD")
    if not sys.stdin.isatty():
        raise ConfigError("a keystore needs --password-file or SIGNER_KEYSTORE_PASSWORD")
    prompt = "Keystore password"
    typed = click.prompt(prompt, hide_input=True, confirmation_prompt=confirm, err=True)
    return one_line(typed, "the password")


def one_line(text: str, source: str, what: str = "password") -> str:
    """A key locked with a misread password may never open again, so doubt is refused."""
    lines = [line for line in text.split("\n") if line.strip()]
    if not lines:
        raise ConfigError(f"{source} is empty")
    if len(lines) > 1:
        raise ConfigError(f"{source} has {len(lines)} lines; it must hold only the {what}")
    kinds = set(map(unicodedata.category, lines[0].strip()))
    if UNDECODABLE in text or "Cs" in kinds:
        raise ConfigError(f"{source} holds bytes that are not UTF-8; save it as UTF-8")
    if "Cc" in kinds:
        raise ConfigError(f"{source} holds a control character; type the {what} afresh")
    return lines[0]


def _as_typed(password: str) -> str:
    """Without the differences that an editor adds and nobody can see."""
    return unicodedata.normalize("NFC", password).replace("\N{NO-BREAK SPACE}", " ").strip()


def write_keystore(path: Path, key: bytes, password: str, family: str) -> None:
    document = {**Account.encrypt(key, _as_typed(password)), "family": family}
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            with os.fdopen(descriptor, "w") as file:
                json.dump(document, file, indent=2)
                file.flush()
                os.fsync(file.fileno())
        except BaseException:
            path.unlink()  # half a keystore would block the next try, and hold no key
            raise
    except OSError as error:
        raise ConfigError(f"cannot create {path}: {error.strerror}") from None


def read_keystore(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(read_text(path))
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or not {"crypto", "Crypto"} & document.keys():
        raise ConfigError(f"{path} is not a keystore")
    return document


def stated_address(path: Path) -> bytes:
    """The address that a keystore gives in the clear, which needs no password."""
    address = str(read_keystore(path).get("address")).removeprefix("0x")
    if not re.fullmatch("[0-9a-fA-F]{40}", address):
        raise ConfigError(f"{path} does not state its address")
    return bytes.fromhex(address)


def decrypt(path: Path, document: dict[str, Any], password: str) -> bytes:
    # Another program's keystore may be locked with the very bytes, stray spaces and all.
    for each in dict.fromkeys([_as_typed(password), password]):
        with suppress(KeyError, NotImplementedError, TypeError, ValueError):
            return bytes(Account.decrypt(document, each))
    raise ConfigError(f"{path}: the password is wrong or the file is damaged")
