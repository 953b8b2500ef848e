"""What the pages that payers see have in common: the seller's name, logo and colours."""

import hashlib
from functools import partial
from pathlib import Path

from flask import Blueprint, Flask, Response

from merchant import views
from merchant.checkout import lasting, shelf
from merchant.context import Context
from merchant.receipts.links import receipt_url
from merchant.rules.mail import MailKind
from merchant.seller import Seller
from merchant.settings import Settings
from merchant.web import checkout, fresh_link, portal, receipts, returns
from merchant.webhooks import origin

BLUEPRINTS = (portal, returns, checkout, fresh_link, receipts)
STYLESHEET = Path(__file__).with_name("static") / "payers.css"


def register(app: Flask, pages: Blueprint, context: Context) -> None:
    settings, seller = context.settings, Seller.of(context.settings)
    for each in BLUEPRINTS:
        pages.register_blueprint(each.blueprint(context))

    # The pages' security policy allows no inline style.
    @pages.get("/assets/seller.css")
    def seller_colors() -> Response:
        colors = {
            "brand": seller.color,
            "on-brand": seller.on_color,
            "accent": seller.link_color,
            "accent-soft": f"{seller.color}14",
        }
        body = " ".join(f"--{name}: {value};" for name, value in colors.items())
        headers = {"Cache-Control": "public, max-age=86400"}
        return Response(f":root {{ {body} }}\n", headers=headers, mimetype="text/css")

    app.jinja_env.filters["shared_name"] = shelf.shared_name
    app.jinja_env.globals.update(
        seller=seller,
        payer_style_version=hashlib.sha256(STYLESHEET.read_bytes()).hexdigest()[:12],
        mails_portal_links=settings.sends(MailKind.PORTAL_LINK),
        receipt_url=partial(receipt_url, settings),
        lasting_link=partial(lasting.link_for, settings),
        checkout_code=views.qr_code,
        checkout_url=lambda product: f"{settings.merchant_public_url}/buy/{product.id}",
    )


def images(settings: Settings) -> str:
    """The sources of images that the security policy allows: ours, QR codes and the logo."""
    logo = settings.merchant_logo_url
    return f"'self' data: {origin(logo)}" if logo else "'self' data:"
