"""Signed links to our own customer-facing pages."""

import base64
import hmac
from typing import NamedTuple

from merchant.rules.calendar import DAY, HOUR
from merchant.rules.errors import CustomerErased
from merchant.rules.facts import Link
from merchant.rules.records import Customer
from merchant.settings import Settings
from merchant.vault import derive_key
from paycycle.xpay import same_secret

PORTAL_SECONDS = HOUR
LASTING_SECONDS = 7 * DAY
MAILED_SECONDS = 14 * DAY
RETURN_SECONDS = 30 * DAY
# Under the portal's path, which proxies already pass on and keep out of their logs.
LASTING_PAGE = "portal/pay"


class BadLink(Exception):
    """Altered or expired. Which of the two is not told."""


class Pass(NamedTuple):
    """What the token of a link that can act says."""

    id: str
    link_version: int
    return_url: str | None

    def holder(self, customer: Customer | None) -> Customer:
        """The customer, unless their links have been ended since this one was made."""
        if customer is None or customer.erased_at or customer.link_version != self.link_version:
            raise BadLink
        return customer


def portal_link(
    settings: Settings,
    customer: Customer,
    now: int,
    seconds: int = PORTAL_SECONDS,
    return_url: str | None = None,
) -> Link:
    if customer.erased_at:
        raise CustomerErased
    subject = _subject(Pass(customer.id, customer.link_version, return_url))
    return signed_link(settings, "portal", subject, now + seconds)


def lasting_link(
    settings: Settings, customer: Customer, authorization_id: str, expires_at: int
) -> Link:
    """Leads to the gateway with the terms of this authorization, after its own link has expired."""
    subject = _subject(Pass(authorization_id, customer.link_version, None))
    return signed_link(settings, LASTING_PAGE, subject, expires_at)


def read_pass(settings: Settings, page: str, token: str, now: int) -> Pass:
    id, version, encoded, *_ = *read_token(settings, page, token, now).split("~"), "", ""
    return Pass(id, int(version or 0), base64.urlsafe_b64decode(f"{encoded}==").decode() or None)


def approved_url(settings: Settings, authorization_id: str, now: int) -> str:
    """Where the gateway sends a customer who has subscribed."""
    return signed_link(settings, "subscribed", authorization_id, now + RETURN_SECONDS).url


def revoked_url(settings: Settings, authorization_id: str, now: int) -> str:
    """Where the gateway sends a customer who has unsubscribed."""
    return signed_link(settings, "unsubscribed", authorization_id, now + RETURN_SECONDS).url


def read_token(settings: Settings, page: str, token: str, now: int) -> str:
    """The ID in the token of a link to `page`."""
    payload, _, signature = token.rpartition(".")
    if not same_secret(signature, sign(settings.merchant_secret_key, page, payload)):
        raise BadLink
    id, _, expires_at = payload.rpartition(".")
    if int(expires_at) <= now:
        raise BadLink
    return id


def signed_link(settings: Settings, page: str, id: str, expires_at: int) -> Link:
    token = signed_token(settings, page, id, expires_at)
    return Link(f"{settings.merchant_public_url}/{page}/{token}", expires_at)


def signed_token(settings: Settings, page: str, id: str, expires_at: int) -> str:
    payload = f"{id}.{expires_at}"
    return f"{payload}.{sign(settings.merchant_secret_key, page, payload)}"


def sign(secret: str, page: str, payload: str) -> str:
    # Hex has one spelling per value, so that every change to a link invalidates it.
    key = derive_key(secret, f"{page} links")
    return hmac.digest(key, payload.encode(errors="replace"), "sha256")[:20].hex()


def _subject(given: Pass) -> str:
    """A bare ID stands for version 0, which is how links were first written."""
    encoded = base64.urlsafe_b64encode((given.return_url or "").encode()).decode().rstrip("=")
    return f"{given.id}~{given.link_version or ''}~{encoded}".rstrip("~")
