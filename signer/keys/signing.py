"""What every kind of key does, and the check that every signature passes."""

from contextlib import suppress
from typing import NamedTuple, Protocol

from coincurve import PrivateKey, PublicKey
from eth_utils.crypto import keccak

from signer.alerts import Kind, Trouble

CURVE_ORDER = 0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFEBAAEDCE6AF48A03BBFD25E8CD0364141


class KeyTrouble(Trouble):
    """The key gave no signature that can be used."""

    def __init__(
        self, cause: str, remedy: str | None = None, kind: Kind = Kind.KEY_UNAVAILABLE
    ) -> None:
        super().__init__(kind, cause, remedy)


class Signature(NamedTuple):
    r: int
    s: int
    parity: int  # which of the two public keys that fit r and s has signed

    def packed(self) -> bytes:
        return self.r.to_bytes(32) + self.s.to_bytes(32) + bytes([self.parity])


class Key(Protocol):
    address: bytes

    def sign(self, digest: bytes) -> Signature:
        """Sign 32 bytes so that a node recovers `address`, or raise `KeyTrouble`."""

    def close(self) -> None: ...


class LocalKey:
    """One that was read from a keystore or the environment."""

    def __init__(self, secret: bytes) -> None:
        self._key = PrivateKey(secret)
        self.address = address_of(secret)

    def sign(self, digest: bytes) -> Signature:
        made = self._key.sign_recoverable(digest, hasher=None)
        r, s = int.from_bytes(made[:32]), int.from_bytes(made[32:64])
        return checked(digest, r, s, self.address, "the key")

    def close(self) -> None:
        pass


def checked(digest: bytes, r: int, s: int, address: bytes, key_name: str) -> Signature:
    """A key service gives no parity, and half the time the high s that EVM nodes refuse."""
    if 0 < r < CURVE_ORDER and 0 < s < CURVE_ORDER:
        for parity in (0, 1):
            signature = Signature(r, min(s, CURVE_ORDER - s), parity)
            with suppress(ValueError):  # r is not on the curve
                signer = PublicKey.from_signature_and_message(signature.packed(), digest, None)
                if address_of_point(signer.format()) == address:
                    return signature
    raise KeyTrouble(
        f"a signature from {key_name} does not fit the configured address, so it was not used",
        "compare key_address with `paycycle-signer keys list --config`",
        Kind.WRONG_KEY,
    )


def point_of(key: bytes) -> bytes:
    """The public key of a private one, uncompressed."""
    return PrivateKey(key).public_key.format(compressed=False)


def address_of(key: bytes) -> bytes:
    return address_of_point(point_of(key))


def address_of_point(point: bytes) -> bytes:
    """Both families derive the same 20 bytes from a public key."""
    return keccak(PublicKey(point).format(compressed=False)[1:])[12:]
