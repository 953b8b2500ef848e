"""Keeping from readers the links with which they could act for a payer.

Fields that hold one are emptied by name. Any other text is searched for the gateway's pages and for
our own links' tokens, so that one is hidden also where a backend has put it in metadata.
"""

import re
from collections.abc import Collection
from typing import Any

from merchant.settings import Settings
from merchant.webhooks import origin

HIDDEN = "[hidden]"
LINK_FIELDS = frozenset({"payment_url", "unsubscribe_url", "portal_url", "qr_code"})

# The token of any of our links that act, under whatever address and however that is escaped.
_TOKEN = re.compile(r"(?:cus|auth)_[0-9a-f]{8}[\w~%-]{0,4096}+\.[0-9]{1,20}\.[0-9a-f]{40}")
_REST_OF_URL = r"""[^\s"'<>\\]+"""
_QR_CODE = re.compile(r'data:image/svg\+xml[^"]*')


class Redactor:
    def __init__(self, settings: Settings) -> None:
        ours = settings.merchant_public_url
        # The sandbox serves its block explorer from the gateway's origin.
        harmless = [f"{ours}/", *settings.merchant_explorers.values()]
        harmless = [each.partition("{hash}")[0] for each in harmless]
        gateway = f"(?!{_any_of(harmless)}){re.escape(origin(settings.page_url))}[/?#]"
        self._link = re.compile(f"{gateway}{_REST_OF_URL}")

    def text(self, text: str) -> str:
        return _TOKEN.sub(HIDDEN, self._link.sub(HIDDEN, text))

    def page(self, html: str) -> str:
        return _QR_CODE.sub("data:,", self.text(html))

    def document(self, value: Any) -> Any:
        """A copy of a reply or an event, as decoded from JSON."""
        match value:
            case str():
                return self.text(value)
            case list():
                return [self.document(each) for each in value]
            case {"url": str(url), "event_types": list()}:
                # The path or query of a webhook endpoint may hold a token.
                return self._fields(value) | {"url": origin(url)}
            case dict():
                return self._fields(value)
        return value

    def _fields(self, values: dict[str, Any]) -> dict[str, Any]:
        return {
            self.text(name): None if name in LINK_FIELDS else self.document(value)
            for name, value in values.items()
        }


def _any_of(starts: Collection[str]) -> str:
    return "|".join(map(re.escape, starts))
