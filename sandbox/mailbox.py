"""A mail server on loopback that keeps what it is sent, and the pages that show it."""

import re
from email import message_from_bytes, policy
from email.message import EmailMessage
from typing import Any, Self

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import Envelope
from flask import Blueprint, Response, abort, render_template, request

from sandbox.processes import free_port

SENDER = "billing@shop.example"
SHOWN = 100
# A message has inline styles and may have pictures. Its links open in the whole window.
_MESSAGE_POLICY = (
    "sandbox allow-top-navigation-by-user-activation; default-src 'none'; "
    "style-src 'unsafe-inline'; img-src http: https: data:; frame-ancestors 'self'"
)


class Mailbox:
    """`messages` holds all that arrived, oldest first. Nothing is passed on."""

    def __init__(self) -> None:
        self.messages: list[EmailMessage] = []
        port = free_port()
        self.url = f"smtp://127.0.0.1:{port}"
        self._controller = Controller(
            self, "127.0.0.1", port, ready_timeout=60, server_hostname="localhost"
        )

    def __enter__(self) -> Self:
        self._controller.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._controller.stop()

    @property
    def settings(self) -> dict[str, str]:
        return {"MERCHANT_SMTP_URL": self.url, "MERCHANT_MAIL_FROM": SENDER}

    async def handle_DATA(self, _server: Any, _session: Any, envelope: Envelope) -> str:  # noqa: N802
        content = envelope.original_content or b""
        self.messages.append(message_from_bytes(content, policy=policy.default))
        return "250 OK"


def body(message: EmailMessage, form: str) -> str:
    """`form` is `plain` or `html`."""
    part = message.get_body([form])
    return str(part.get_content()) if part else ""


def blueprint(mailbox: Mailbox) -> Blueprint:
    pages = Blueprint("mailbox", __name__, url_prefix="/mailbox")

    def numbered(number: int) -> EmailMessage:
        if not 0 < number <= len(mailbox.messages):
            abort(404, "There is no such message.")
        return mailbox.messages[number - 1]

    @pages.get("")
    def inbox() -> str:
        wanted = request.args.get("to", "").strip().casefold()
        every = list(enumerate(mailbox.messages, 1))
        found = [(n, each) for n, each in every[::-1] if wanted in str(each["To"]).casefold()]
        return render_template("mailbox.html", messages=found[:SHOWN], count=len(found))

    @pages.get("/<int:number>")
    def message(number: int) -> str:
        # Every second piece is a link.
        pieces = re.split(r"(https?://[^\s<>]+)", body(numbered(number), "plain"))
        return render_template("mail.html", number=number, mail=numbered(number), pieces=pieces)

    @pages.get("/<int:number>/html")
    def html(number: int) -> Response:
        page = body(numbered(number), "html") + '<base target="_top">'
        return Response(page, headers={"Content-Security-Policy": _MESSAGE_POLICY})

    return pages
