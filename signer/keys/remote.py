"""A key that stays in a key service, which may be slow, away or wrong."""

import hashlib
import threading
from contextlib import suppress
from typing import NamedTuple, Protocol

from signer.keys.signing import KeyTrouble, Signature, checked

# No transaction has this digest, so its signature is worth nothing.
TEST_DIGEST = hashlib.sha256(b"Paycycle checks that this key can sign").digest()


class Listed(NamedTuple):
    name: str
    address: bytes


class KeyService(Protocol):
    """Takes one call at a time, but for `close`. Each ends in time, or raises `KeyTrouble`."""

    name: str  # of the key, for messages

    def sign(self, digest: bytes) -> tuple[int, int]:
        """r and s, unchecked."""

    def public_keys(self) -> list[Listed]:
        """The one or more secp256k1 keys that the URI matches."""

    def can_be_exported(self) -> bool: ...

    def close(self) -> None: ...


class RemoteKey:
    """After a failure it refuses at once, until a `check` passes.

    So a service that hangs costs billing and tracking one timeout, and not one for each batch.
    """

    def __init__(self, service: KeyService, address: bytes) -> None:
        self.service = service
        self.address = address
        self.trouble: KeyTrouble | None = None
        self._calling = threading.Lock()

    def sign(self, digest: bytes) -> Signature:
        self._require_working()  # without waiting for a check that hangs
        with self._calling:
            self._require_working()
            return self._ask(digest)

    def check(self) -> KeyTrouble | None:
        """Sign a test digest. Returns why that failed, if it did."""
        with self._calling, suppress(KeyTrouble):
            self._ask(TEST_DIGEST)
        return self.trouble

    def close(self) -> None:
        self.service.close()

    def _require_working(self) -> None:
        if trouble := self.trouble:
            raise KeyTrouble(trouble.cause, trouble.remedy, trouble.kind)

    def _ask(self, digest: bytes) -> Signature:
        try:
            signature = checked(digest, *self.service.sign(digest), self.address, self.service.name)
        except KeyTrouble as trouble:
            self.trouble = trouble
            raise
        except Exception as error:  # whatever it was, checking has to go on
            self.trouble = KeyTrouble(f"{self.service.name} failed with {type(error).__name__}")
            raise self.trouble from None
        self.trouble = None
        return signature
