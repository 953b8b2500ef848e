"""A real SMTP server on loopback, which gives the replies that a test lines up."""

import re
from email import message_from_bytes, policy

from aiosmtpd.controller import Controller

from sandbox.mailbox import body
from sandbox.processes import free_port


class Mail:
    def __init__(self, envelope, session):
        self.raw, self.recipients = envelope.original_content, envelope.rcpt_tos
        self.is_encrypted, self.signed_in = session.ssl is not None, bool(session.authenticated)
        self.message = message_from_bytes(self.raw, policy=policy.default)
        self.subject = str(self.message["Subject"])
        self.text = body(self.message, "plain").replace("\r\n", "\n")
        self.html = body(self.message, "html")

    @property
    def link(self):
        return re.search(r"http://localhost/(portal|receipts)/\S+", self.text)[0]


class MailServer:
    """`replies` holds, for MAIL, RCPT and DATA, what to answer before accepting again.

    `afterwards` holds what to await, given the connection, between keeping a message and saying so.
    """

    def __init__(self, port=None, **options):
        self.port, self.received = port or free_port(), []
        self.afterwards = []
        self.replies = {"MAIL": [], "RCPT": [], "DATA": []}
        self._controller = Controller(
            self, "127.0.0.1", self.port, ready_timeout=60, server_hostname="localhost", **options
        )

    def __enter__(self):
        self._controller.start()
        return self

    def __exit__(self, *_):
        self._controller.stop()

    async def handle_MAIL(self, _server, _session, envelope, address, _options):  # noqa: N802
        envelope.mail_from = address
        return self._reply("MAIL") or "250 OK"

    async def handle_RCPT(self, _server, _session, envelope, address, _options):  # noqa: N802
        if refusal := self._reply("RCPT"):
            return refusal
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):  # noqa: N802
        if refusal := self._reply("DATA"):
            return refusal
        self.received.append(Mail(envelope, session))
        if self.afterwards:
            await self.afterwards.pop(0)(server.transport)
        return "250 OK"

    def _reply(self, command):
        return self.replies[command].pop(0) if self.replies[command] else None
