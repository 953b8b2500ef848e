"""The mail server and the merchant's templates. No message is sent."""

import time
from collections.abc import Iterator
from contextlib import closing

from merchant.mail import smtp
from merchant.mail.rendering import Renderer
from merchant.ops.doctor.findings import MOST_PER_CHECK, Finding
from merchant.ops.doctor.local import Setup
from merchant.seller import Seller
from merchant.settings import Settings


def check(setup: Setup) -> Iterator[Finding]:
    settings = setup.settings
    if lacking := setup.lacks("MERCHANT_SMTP_URL", "MERCHANT_MAIL_FROM", "MERCHANT_SMTP_CA_FILE"):
        yield Finding("mail", "not checked", lacking)
    elif settings.mail_server:
        yield _check_server(settings)
        if not settings.merchant_name:
            detail = f"messages call the seller {Seller.of(settings).name}"
            yield Finding("mail", "warning", detail, "Set MERCHANT_NAME.")
    if settings.merchant_mail_templates:
        yield from _check_templates(settings)


def _check_server(settings: Settings) -> Finding:
    server, sender = settings.mail_server, settings.mail_sender
    try:
        with closing(smtp.Connection(settings)) as connection:
            connection.open()
            connection.check_sender()
    except smtp.MailError as error:
        remedy = (
            "Check the SMTP server and MERCHANT_SMTP_URL. For a private certificate authority, set"
            " MERCHANT_SMTP_CA_FILE. Mail waits meanwhile, and billing goes on."
        )
        return Finding("mail", "failed", f"{server}: {error}", remedy)
    return Finding("mail", "ok", f"{server} takes mail from {sender and sender.address}")


def _check_templates(settings: Settings) -> Iterator[Finding]:
    renderer = Renderer(settings)
    problems = renderer.check(int(time.time()))
    for problem in problems[:MOST_PER_CHECK]:
        remedy = "Correct it. Until then the built-in message is sent."
        yield Finding("mail templates", "failed", problem, remedy)
    if not problems:
        replaced = ", ".join(renderer.overrides.kinds) or "nothing"
        yield Finding("mail templates", "ok", f"they replace {replaced}")
