"""X-PAY request signatures, used with the gateway and between merchant and signer."""

import base64
import hmac
import time
from typing import Protocol


class Headers(Protocol):
    def get(self, name: str, /) -> str | None: ...


class SignatureError(Exception):
    """The request is unsigned, stale or signed with another secret."""


def sign(secret: str, timestamp: str, method: str, path: str, body: bytes) -> str:
    """Sign the exact bytes on the wire. `path` includes the query string."""
    message = f"{timestamp}{method.upper()}{path}".encode() + body
    return base64.b64encode(hmac.digest(secret.encode(), message, "sha256")).decode()


def signed_headers(secret: str, method: str, path: str, body: bytes) -> dict[str, str]:
    timestamp = str(int(time.time()))
    return {"X-PAY-TIMESTAMP": timestamp, "X-PAY-SIGN": sign(secret, timestamp, method, path, body)}


def verify(
    secret: str, headers: Headers, method: str, path: str, body: bytes, *, tolerance: int
) -> None:
    """Raise `SignatureError` unless the request was signed within `tolerance` seconds of now."""
    timestamp, signature = headers.get("X-PAY-TIMESTAMP"), headers.get("X-PAY-SIGN")
    if not timestamp or not signature:
        raise SignatureError("X-PAY-TIMESTAMP and X-PAY-SIGN are required")
    if not (timestamp.isascii() and timestamp.isdigit() and len(timestamp) <= 12):
        raise SignatureError("X-PAY-TIMESTAMP is not a time in Unix seconds")
    if not same_secret(signature, sign(secret, timestamp, method, path, body)):
        raise SignatureError("X-PAY-SIGN does not match the request")
    if abs(time.time() - int(timestamp)) > tolerance:
        raise SignatureError(f"X-PAY-TIMESTAMP is more than {tolerance} s from this host's clock")


def same_secret(given: str, expected: str) -> bool:
    """Compare in constant time. Bytes, because `compare_digest` raises on non-ASCII text."""
    return hmac.compare_digest(given.encode(errors="replace"), expected.encode())
