"""A key in a PKCS#11 token, such as an HSM. The module runs in `token_process.py`."""

import json
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from paycycle.config import ConfigError
from signer.key_uris import TokenUri
from signer.keys.pins import PinRefused, Pins
from signer.keys.remote import Listed
from signer.keys.signing import KeyTrouble, address_of_point, point_of

START_SECONDS = 30  # for Python itself, before the token is asked anything
LOG_OUT_SECONDS = 1
_NOT_FOR_THE_MODULE = ("SIGNER_", "AWS_", "EVM_PRIVATE_KEY", "TVM_PRIVATE_KEY")
_WRONG_PIN = ("PinIncorrect", "PinInvalid", "PinLenRange")
_NO_CURVE = ("the token does not do ECDSA on secp256k1", "enable that curve, if it has it")
# By the class of the error in the process: a cause, and a remedy.
_EXPLANATIONS = {
    "NoModule": ("its library cannot be loaded", "check module-path"),
    "NoSuchToken": ("no such token is present", "connect it, or correct key"),
    "MultipleTokensReturned": ("several tokens match", "add token= or serial= to key"),
    "NoSuchKey": ("the token has no such key", "correct object= or id=, or run `keys new --key`"),
    "MultipleObjectsReturned": ("several keys match", "add id= to key"),
    "WrongCurve": ("it is not a secp256k1 key", "make one with `keys new --key`"),
    "KeyExists": ("that label or ID exists already", "choose another; nothing is overwritten"),
    "PinLocked": ("the token is locked", "have its security officer unlock the PIN"),
    "PinExpired": ("the PIN has expired", "change it with the token's own tool"),
    "MechanismInvalid": _NO_CURVE,
    "DomainParamsInvalid": _NO_CURVE,
    "Ended": ("its library crashed, or was stopped", None),
}


class _Failed(Exception):
    """Its argument names the error."""


class _Process:
    def __init__(self, env: Mapping[str, str]) -> None:
        script = str(Path(__file__).with_name("token_process.py"))
        ours, theirs = socket.socketpair()
        with theirs:
            try:
                self._child = subprocess.Popen(
                    [sys.executable, "-P", script],
                    stdin=theirs.fileno(),
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,  # a module's own tracing may show the PIN
                    env=env,
                    start_new_session=True,  # Ctrl-C is for the signer, which then ends this
                )
            except OSError:
                ours.close()
                raise
        self._link, self._replies = ours, ours.makefile("rb")

    def ask(self, timeout: float, name: str | None, *arguments: object) -> Any:
        """Without a name, it only waits for the process to be ready."""
        try:
            self._link.settimeout(timeout)
            if name:
                self._link.sendall(json.dumps([name, arguments]).encode() + b"\n")
            reply = json.loads(self._replies.readline())
        except TimeoutError:
            raise
        except (OSError, ValueError):
            raise _Failed("Ended") from None
        if "error" in reply:
            raise _Failed(reply["error"])
        return reply["result"]

    def end(self) -> None:
        with suppress(OSError):
            self._link.shutdown(socket.SHUT_RDWR)  # which also wakes a thread in `ask`
        with suppress(subprocess.TimeoutExpired):
            self._child.wait(LOG_OUT_SECONDS)
        self._child.kill()
        with suppress(subprocess.TimeoutExpired):  # a driver can keep even a killed process
            self._child.wait(LOG_OUT_SECONDS)
        self._replies.close()
        self._link.close()


class Token:
    """After any failure the process ends, and the next call starts over from loading the module."""

    def __init__(self, uri: TokenUri, env: Mapping[str, str], pins: Pins, timeout: float) -> None:
        self.name = str(uri)
        self._uri = uri
        self._pins = pins
        self._timeout = timeout
        # A module's own settings, such as SOFTHSM2_CONF, may be in our env file.
        settings = {**env, **os.environ}
        self._env = {k: v for k, v in settings.items() if not k.startswith(_NOT_FOR_THE_MODULE)}
        self._lock = threading.Lock()  # over the next two
        self._process: _Process | None = None
        self._closed = False

    def sign(self, digest: bytes) -> tuple[int, int]:
        made = bytes.fromhex(self._call("sign", digest.hex()))
        half = len(made) // 2
        return int.from_bytes(made[:half]), int.from_bytes(made[half:])

    def public_keys(self) -> list[Listed]:
        """Most tokens show these without the PIN."""
        found = self._once("public_keys", log_in=False)
        if not found:
            try:
                self._pins.require(self._uri)
            except ConfigError as error:
                raise KeyTrouble(f"no public key shows for {self.name}", str(error)) from None
            found = self._once("public_keys")
        if not found:
            raise KeyTrouble(f"there is no public key for {self.name}", "check object= and id=")
        try:
            return [Listed(name, address_of_point(bytes.fromhex(point))) for name, point in found]
        except ValueError:
            raise KeyTrouble(f"the public key of {self.name} is malformed") from None

    def can_be_exported(self) -> bool:
        return bool(self._call("can_be_exported"))

    def generate(self) -> bytes:
        """Have the token make the key, which it will never give out. Returns its address."""
        return address_of_point(bytes.fromhex(self._once("generate", write=True)))

    def store(self, key: bytes) -> None:
        self._once("store", key.hex(), point_of(key).hex(), write=True)

    def close(self) -> None:
        with self._lock:
            self._closed = True
        self._disconnect()

    def _once(self, name: str, *arguments: str, log_in: bool = True, write: bool = False) -> Any:
        """In a session of its own."""
        self._disconnect()
        try:
            return self._call(name, *arguments, log_in=log_in, write=write)
        finally:
            self._disconnect()

    def _call(self, name: str, *arguments: str, log_in: bool = True, write: bool = False) -> Any:
        try:
            if process := self._process:
                with suppress(_Failed):  # the session may have been lost since its last use
                    return process.ask(self._timeout, name, *arguments)
                self._disconnect()
            return self._connect(log_in, write).ask(self._timeout, name, *arguments)
        except (_Failed, OSError, KeyTrouble) as error:
            self._disconnect()
            raise self._explain(error) from None

    def _connect(self, log_in: bool, write: bool) -> _Process:
        with self._lock:
            if self._closed:
                raise _Failed("Ended")
            process = self._process = _Process(self._env)
        process.ask(START_SECONDS, None)
        uri = self._uri
        names = uri.label, uri.id and uri.id.hex()
        token = process.ask(self._timeout, "find", str(uri.module), uri.token, *names)

        def open_session(pin: str | None) -> None:
            try:
                process.ask(self._timeout, "open", pin, write)
            except _Failed as failed:
                raise (PinRefused if str(failed) in _WRONG_PIN else failed) from None

        if log_in:
            self._pins.log_in(uri, token["identity"], token["flags"], open_session)
        else:
            open_session(None)
        return process

    def _disconnect(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        if process:
            process.end()

    def _explain(self, error: Exception) -> KeyTrouble:
        if isinstance(error, KeyTrouble):
            return error
        if isinstance(error, TimeoutError):
            cause = f"{self.name} gave no answer in {self._timeout:g} s"
            return KeyTrouble(cause, "check the token, or raise key_timeout_seconds")
        if isinstance(error, OSError):
            return KeyTrouble(f"no process could be started for {self.name}: {error.strerror}")
        unknown = f"its library answers {error}", "check the token, and the library's own settings"
        cause, remedy = _EXPLANATIONS.get(str(error), unknown)
        return KeyTrouble(f"{self.name} cannot be used: {cause}", remedy)
