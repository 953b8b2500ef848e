"""Handing messages to the mail server. Certificates are verified, and every wait has a limit."""

import base64
import re
import smtplib
import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from merchant.settings import Settings
from paycycle.deadlines import Deadline
from paycycle.outbound.dialing import dial

# For connecting and signing in, and then for each message, however slowly the server talks.
TIMEOUT_SECONDS = 20
CONNECT_SECONDS = 10
QUIT_SECONDS = 1
LONGEST_REASON = 300
# These come in reply to a message, but are about our account or the connection.
_ABOUT_US = (421, 530, 534, 535, 538)


class MailError(Exception):
    """The message was not accepted."""


class ServerTrouble(MailError):
    """No message can be sent until the server, or our settings for it, are mended."""


class Deferred(MailError):
    """The server wants this message later."""


class Refused(MailError):
    """The server will never take this message."""


class _Client(smtplib.SMTP):
    def __init__(self, sock: socket.socket, host: str, our_name: str) -> None:
        # Given no name of ours, smtplib would look one up, with no time limit.
        super().__init__(local_hostname=our_name)
        self.sock, self._host = sock, host  # `starttls` checks the certificate against `_host`


class Connection:
    """One conversation with the server. After `ServerTrouble`, close it."""

    def __init__(self, settings: Settings) -> None:
        if not (settings.mail_server and settings.mail_sender):
            raise ServerTrouble("MERCHANT_SMTP_URL is not set")
        self._server, self._sender = settings.mail_server, settings.mail_sender.address
        self._ca_file, self._our_name = settings.merchant_smtp_ca_file, _our_name(settings)
        self._client: _Client | None = None
        self._deadline: Deadline | None = None
        self._aborted = False

    def open(self) -> None:
        server = self._server
        with self._exchange(TIMEOUT_SECONDS) as deadline:
            sock = dial(server.host, server.port, deadline, CONNECT_SECONDS)
            sock.settimeout(None)  # the deadlines do that job
            client = self._client = _Client(sock, server.host, self._our_name)
            if server.scheme == "smtps":
                client.sock = self._tls().wrap_socket(sock, server_hostname=server.host)
            _require(client.getreply(), "the connection")
            client.ehlo_or_helo_if_needed()
            if server.scheme == "smtp+starttls":
                if not client.has_extn("starttls"):
                    raise ServerTrouble("it does not offer STARTTLS")
                client.starttls(context=self._tls())
                client.ehlo_or_helo_if_needed()
            if server.user:
                _sign_in(client, server.user, server.password)

    def check_sender(self) -> None:
        """Ask whether mail from us would be taken, and send none."""
        with self._talking() as client:
            self._start(client, needs_utf8=not self._sender.isascii())
            client.rset()

    def send(self, recipient: str, message: bytes) -> None:
        with self._talking() as client:
            if not (recipient.isascii() or client.has_extn("smtputf8")):
                raise Refused("the address is not ASCII, and the mail server lacks SMTPUTF8")
            self._start(client, needs_utf8=not (self._sender + recipient).isascii())
            code, words = client.docmd("RCPT", f"TO:<{recipient}>")
            if code in (250, 251):
                try:
                    code, words = client.data(message)
                except smtplib.SMTPDataError as error:
                    code, words = error.smtp_code, _bytes(error.smtp_error)
                if code == 250:
                    return
            with suppress(OSError):  # if it has hung up, the next message finds that out
                client.rset()
            raise _error_for(code, words)

    def abort(self) -> None:
        """From any thread: end the exchange in hand at once, and start no other."""
        self._aborted = True
        if deadline := self._deadline:
            deadline.expire()

    def close(self) -> None:
        if client := self._client:
            with suppress(MailError), self._talking(QUIT_SECONDS):
                client.quit()
            client.close()
        self._client = None

    def _start(self, client: _Client, *, needs_utf8: bool) -> None:
        if needs_utf8 and not client.has_extn("smtputf8"):
            raise ServerTrouble("MERCHANT_MAIL_FROM is not ASCII, and the server lacks SMTPUTF8")
        client.command_encoding = "utf-8"
        option = " SMTPUTF8" if needs_utf8 else ""
        _require(client.docmd("MAIL", f"FROM:<{self._sender}>{option}"), "MERCHANT_MAIL_FROM")

    def _tls(self) -> ssl.SSLContext:
        try:
            return ssl.create_default_context(cafile=self._ca_file)
        except OSError:
            raise ServerTrouble("MERCHANT_SMTP_CA_FILE is not a readable PEM file") from None

    @contextmanager
    def _talking(self, seconds: float | None = None) -> Iterator[_Client]:
        with self._exchange(seconds or TIMEOUT_SECONDS) as deadline:
            if not (self._client and self._client.sock):
                raise ServerTrouble("it closed the connection")
            deadline.watch(self._client.sock.fileno())
            yield self._client

    @contextmanager
    def _exchange(self, seconds: float) -> Iterator[Deadline]:
        with Deadline(seconds) as deadline:
            self._deadline = deadline
            try:
                if self._aborted:
                    raise ServerTrouble("this process is stopping")
                yield deadline
            except OSError as error:  # which smtplib's and ssl's errors are too
                if deadline.expired or isinstance(error, TimeoutError):
                    raise ServerTrouble("it did not answer in time") from None
                raise ServerTrouble(_cause(error)) from None


def _our_name(settings: Settings) -> str:
    host = urlsplit(settings.merchant_public_url).hostname or ""
    if re.fullmatch(r"[\d.]+", host):
        return f"[{host}]"
    return host if re.fullmatch(r"[a-z0-9.-]+", host) else "localhost"


def _sign_in(client: _Client, user: str, password: str) -> None:
    if not client.has_extn("auth"):
        raise ServerTrouble("it offers no sign-in on this connection")
    try:
        if (user + password).isascii():
            client.login(user, password)
        else:  # smtplib can only encode ASCII
            proof = base64.b64encode(f"\0{user}\0{password}".encode()).decode()
            _require(client.docmd("AUTH", f"PLAIN {proof}"), "the user and password")
    except smtplib.SMTPAuthenticationError as error:
        _require((error.smtp_code, _bytes(error.smtp_error)), "the user and password")


def _require(reply: tuple[int, bytes], what: str) -> None:
    if reply[0] == -1:
        raise ServerTrouble("it does not speak SMTP; check the scheme and the port")
    if not 200 <= reply[0] < 300:
        raise ServerTrouble(f"it refused {what}: {_quoted(*reply)}")


def _error_for(code: int, words: bytes) -> MailError:
    reason = _quoted(code, words)
    if code in _ABOUT_US or not 400 <= code < 600:
        return ServerTrouble(reason)
    return Deferred(reason) if code < 500 else Refused(reason)


def _cause(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason or 'no reason given'}); check the scheme and the port"
    if isinstance(error, smtplib.SMTPResponseException):
        return _quoted(error.smtp_code, _bytes(error.smtp_error))
    if isinstance(error, smtplib.SMTPServerDisconnected):
        return "it closed the connection"
    return error.strerror or str(error)


def _bytes(words: bytes | str) -> bytes:
    return words if isinstance(words, bytes) else words.encode()


def _quoted(code: int, words: bytes) -> str:
    """A reply as staff may see it. A spam filter may quote our link, which acts for the payer."""
    text = " ".join(words[: 10 * LONGEST_REASON].decode(errors="replace").split())
    text = re.sub(r"\S*[0-9a-f]{20}\S*", "…", text, flags=re.I)
    return f"{code} {''.join(filter(str.isprintable, text))}"[:LONGEST_REASON].strip()
