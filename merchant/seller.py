"""The seller, as every page and message shows it to a payer."""

from dataclasses import dataclass
from typing import Self
from urllib.parse import urlsplit

from merchant.settings import Settings

DEFAULT_COLOR = "#3d56d6"
# The contrast that WCAG asks of ordinary text.
_READABLE = 4.5


@dataclass(frozen=True)
class Seller:
    name: str
    logo_url: str | None
    color: str  # as #rrggbb
    support_email: str | None
    shop_url: str | None

    @classmethod
    def of(cls, settings: Settings) -> Self:
        host = urlsplit(settings.merchant_shop_url or settings.merchant_public_url).hostname
        return cls(
            name=settings.merchant_name or host or "",
            logo_url=settings.merchant_logo_url,
            color=settings.merchant_color or DEFAULT_COLOR,
            support_email=settings.merchant_support_email,
            shop_url=settings.merchant_shop_url,
        )

    @property
    def on_color(self) -> str:
        """The colour of text on a button."""
        return "#ffffff" if _contrast_with_white(self.color) >= _READABLE else "#000000"

    @property
    def link_color(self) -> str:
        """The seller's colour, darkened until it can be read on a pale ground."""
        color = self.color
        while _contrast_with_white(color) < _READABLE + 0.5:
            color = "#" + bytes(part * 9 // 10 for part in bytes.fromhex(color[1:])).hex()
        return color


def _contrast_with_white(color: str) -> float:
    shares = (part / 255 for part in bytes.fromhex(color[1:]))
    red, green, blue = (s / 12.92 if s <= 0.04045 else ((s + 0.055) / 1.055) ** 2.4 for s in shares)
    return float(1.05 / (0.2126 * red + 0.7152 * green + 0.0722 * blue + 0.05))
