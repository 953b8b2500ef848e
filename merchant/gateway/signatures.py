"""Verifying a callback, and telling a genuine one that the profile misjudges from a forgery."""

import logging
from dataclasses import dataclass
from urllib.parse import urlsplit

from merchant.gateway import probe
from merchant.gateway.profile import Profile
from merchant.settings import CALLBACK_PATH, Settings
from paycycle import xpay

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Verifier:
    settings: Settings
    profile: Profile

    @property
    def path(self) -> str:
        return self.profile.signed_path(self.settings.notify_url)

    def verify(self, headers: xpay.Headers, body: bytes) -> None:
        try:
            self._verify(self.settings.mer_api_secret, headers, self.path, body)
        except xpay.SignatureError:
            previous = self.settings.mer_previous_api_secret
            if not (previous and self._passes(previous, headers, self.path, body)):
                raise
            log.warning("a callback was signed with MER_PREVIOUS_API_SECRET, so keep it set")

    def answer_to_probe(self, headers: xpay.Headers, body: bytes) -> str | None:
        """None unless it comes from this installation's `doctor`."""
        key = probe.key(self.settings.merchant_secret_key, self.settings.mer_api_secret)
        return probe.answer(key, body) if self._passes(key, headers, self.path, body) else None

    def correction(self, headers: xpay.Headers, body: bytes) -> str | None:
        """The profile line under which a refused callback verifies. Only the gateway's can."""
        url = self.settings.notify_url
        for path in dict.fromkeys(("", urlsplit(url).path, CALLBACK_PATH, url)):
            if self._passes(self.settings.mer_api_secret, headers, path, body):
                if path and self.path:
                    return f'callback_signature.path = "{path}"'
                return f"callback_signature.signs_path = {'true' if path else 'false'}"
        return None

    def _verify(self, secret: str, headers: xpay.Headers, path: str, body: bytes) -> None:
        tolerance = self.profile["callback_signature.tolerance_seconds"]
        xpay.verify(secret, headers, "POST", path, body, tolerance=tolerance)

    def _passes(self, secret: str, headers: xpay.Headers, path: str, body: bytes) -> bool:
        try:
            self._verify(secret, headers, path, body)
        except xpay.SignatureError:
            return False
        return True
