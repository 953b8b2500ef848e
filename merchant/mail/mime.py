"""A letter as the bytes that the mail server takes."""

from datetime import UTC, datetime
from email import base64mime, policy
from email.header import Header
from email.message import EmailMessage
from email.utils import format_datetime, quote

from merchant.mail.facts import one_line
from merchant.mail.rendering import Letter
from merchant.mail_settings import Mailbox

LONGEST_NAME = 120


def encode(
    letter: Letter, id: str, sender: Mailbox, recipient: Mailbox, reply_to: str | None
) -> bytes:
    message = EmailMessage(policy.SMTP)
    domain = sender.address.rpartition("@")[2]
    headers = {
        "From": _mailbox(sender),
        "To": _mailbox(recipient),
        "Reply-To": reply_to,
        "Subject": _text(letter.subject),
        "Date": format_datetime(datetime.now(UTC)),
        # The same on every try, so that a mail program can hide a repeat.
        "Message-ID": f"<{id}@{domain}>",
        "Auto-Submitted": "auto-generated",
    }
    message.set_content(letter.text, cte="quoted-printable")
    message.add_alternative(letter.html, subtype="html", cte="quoted-printable")
    # Given these headers, `EmailMessage` would decode a name that is written like an encoded word,
    # and so let it bring a line break or a second address.
    head = "".join(f"{name}: {value}\r\n" for name, value in headers.items() if value)
    return head.encode() + message.as_bytes()


def _text(text: str) -> str:
    if _is_plain(text):
        return text
    return Header(text, "utf-8", header_name="Subject").encode(linesep="\r\n")


def _mailbox(mailbox: Mailbox) -> str:
    name = one_line(mailbox.name or "")[:LONGEST_NAME].strip()
    if not name:
        return mailbox.address
    if _is_plain(name):
        return f'"{quote(name)}" <{mailbox.address}>'
    # As one word, because some programs put a space wherever two are joined.
    return f"{base64mime.header_encode(name.encode(), 'utf-8')} <{mailbox.address}>"


def _is_plain(text: str) -> bool:
    return text.isascii() and "=?" not in text
