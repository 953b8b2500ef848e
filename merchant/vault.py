"""Keys derived from `MERCHANT_SECRET_KEY`, and encryption of secrets at rest."""

import base64

from cryptography.fernet import Fernet, InvalidToken, MultiFernet
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF


class WrongKey(Exception):
    def __init__(self) -> None:
        super().__init__("a stored secret was encrypted under another MERCHANT_SECRET_KEY")


def derive_key(secret: str, purpose: str) -> bytes:
    """A separate key for each purpose, so that a token made for one is worthless for another."""
    return HKDF(hashes.SHA256(), 32, None, f"paycycle {purpose}".encode()).derive(secret.encode())


class Vault:
    """Encrypts under the current key, and decrypts under it or the previous one."""

    def __init__(self, purpose: str, secret: str, previous: str | None = None) -> None:
        keys = [derive_key(each, purpose) for each in (secret, previous) if each]
        self._fernet = MultiFernet([Fernet(base64.urlsafe_b64encode(key)) for key in keys])

    def seal(self, text: str) -> str:
        return self._fernet.encrypt(text.encode()).decode()

    def open(self, sealed: str) -> str:
        try:
            return self._fernet.decrypt(sealed.encode()).decode()
        except InvalidToken:
            raise WrongKey from None
