"""A callback from `doctor`, which shows whether the gateway's would arrive, and is never stored.

It is signed like the gateway's, under a key that only this installation's settings give. Any other
installation refuses it, and an earlier release does too.
"""

import hmac
import secrets


def key(secret_key: str, api_secret: str) -> str:
    return hmac.digest(secret_key.encode(), f"probe {api_secret}".encode(), "sha256").hex()


def body() -> bytes:
    """Spaced and escaped oddly, so that a proxy which rewrites JSON breaks the signature."""
    return f'{{ "probe":"{secrets.token_hex(16)}" ,"text": "\\u0041/é" }}'.encode()


def answer(key: str, body: bytes) -> str:
    return "probe " + hmac.digest(key.encode(), body, "sha256").hex()
