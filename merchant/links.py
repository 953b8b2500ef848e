"""Signed links to our own customer-facing pages."""

import hmac

from merchant.rules.calendar import HOUR
from merchant.rules.facts import Link
from merchant.settings import Settings
from merchant.vault import derive_key
from paycycle.xpay import same_secret

PORTAL_SECONDS = HOUR
RETURN_SECONDS = 30 * 24 * HOUR


class BadLink(Exception):
    """Altered or expired. Which of the two is not told."""


def portal_link(
    settings: Settings, customer_id: str, now: int, seconds: int = PORTAL_SECONDS
) -> Link:
    return _link(settings, "portal", customer_id, now + seconds)


def approved_url(settings: Settings, authorization_id: str, now: int) -> str:
    """Where the gateway sends a customer who has subscribed."""
    return _link(settings, "subscribed", authorization_id, now + RETURN_SECONDS).url


def revoked_url(settings: Settings, authorization_id: str, now: int) -> str:
    """Where the gateway sends a customer who has unsubscribed."""
    return _link(settings, "unsubscribed", authorization_id, now + RETURN_SECONDS).url


def read_token(settings: Settings, page: str, token: str, now: int) -> str:
    """The ID in the token of a link to `page`."""
    payload, _, signature = token.rpartition(".")
    if not same_secret(signature, _signature(settings, page, payload)):
        raise BadLink
    id, _, expires_at = payload.rpartition(".")
    if int(expires_at) <= now:
        raise BadLink
    return id


def _link(settings: Settings, page: str, id: str, expires_at: int) -> Link:
    payload = f"{id}.{expires_at}"
    token = f"{payload}.{_signature(settings, page, payload)}"
    return Link(f"{settings.merchant_public_url}/{page}/{token}", expires_at)


def _signature(settings: Settings, page: str, payload: str) -> str:
    # Hex has one spelling per value, so that every change to a link invalidates it.
    key = derive_key(settings.merchant_secret_key, f"{page} links")
    return hmac.digest(key, payload.encode(errors="replace"), "sha256")[:20].hex()
