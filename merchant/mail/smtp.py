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
# For the answer to a whole message. Giving up while the server scans it would send it twice.
VERDICT_SECONDS = 90
CONNECT_SECONDS = 10
QUIT_SECONDS = 1
LONGEST_REASON = 300
# These come in reply to a message, but are about our account or the connection.
_ABOUT_US = (530, 534, 535, 538)
_CLOSING = 421
# Many servers keep their verdict on the sender, or on its quota, until they know the recipient.
_ABOUT_THE_SENDER = re.compile(
    r"^5\d\d 5\.(1\.[78]|4\.5) |sender (address rejected|verify failed)|client host rejected"
    r"|send ?as ?denied|address is not verified|verified sender identity",
    re.I,
)


class MailError(Exception):
    """The message was not accepted."""


class ServerTrouble(MailError):
    """No message can be sent until the server, or our settings for it, are mended."""


class CutOff(ServerTrouble):
    """It arose over one message, and only trying another shows whether that was the cause."""


class Unconfirmed(CutOff):
    """The server got the whole message and did not answer, so it may deliver it or not."""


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
        """Ask whether mail from us would be taken, and send none. Then close the connection."""
        with self._talking() as client:
            self._start(client, needs_utf8=not self._sender.isascii())
            reply = client.docmd("RCPT", f"TO:<{self._sender}>")
            if reply[0] in _ABOUT_US or _ABOUT_THE_SENDER.search(_quoted(*reply)):
                _require(reply, "MERCHANT_MAIL_FROM")

    def send(self, recipient: str, message: bytes) -> None:
        with self._talking() as client:
            if not (recipient.isascii() or client.has_extn("smtputf8")):
                raise Refused("the address is not ASCII, and the mail server lacks SMTPUTF8")
            self._start(client, needs_utf8=not (self._sender + recipient).isascii())
        with self._talking(trouble=CutOff) as client:
            code, words = client.docmd("RCPT", f"TO:<{recipient}>")
            if code in (250, 251):
                code, words = client.docmd("DATA")
            if code == 354:
                client.send(re.sub(rb"(?m)^\.", b"..", message.rstrip(b"\r\n")) + b"\r\n.\r\n")
        if code == 354:
            with self._talking(VERDICT_SECONDS, Unconfirmed) as client:
                code, words = client.getreply()
            if 200 <= code < 300:
                return
            if not 400 <= code < 600:
                raise Unconfirmed("its answer was not SMTP")
        # If it has hung up, the next message finds that out.
        with suppress(MailError), self._talking() as client:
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
    def _talking(
        self, seconds: float | None = None, trouble: type[ServerTrouble] = ServerTrouble
    ) -> Iterator[_Client]:
        with self._exchange(seconds or TIMEOUT_SECONDS, trouble) as deadline:
            if not (self._client and self._client.sock):
                raise ServerTrouble("it closed the connection")
            deadline.watch(self._client.sock.fileno())
            yield self._client

    @contextmanager
    def _exchange(
        self, seconds: float, trouble: type[ServerTrouble] = ServerTrouble
    ) -> Iterator[Deadline]:
        with Deadline(seconds) as deadline:
            self._deadline = deadline
            try:
                if self._aborted:
                    raise ServerTrouble("this process is stopping")
                yield deadline
            except OSError as error:  # which smtplib's and ssl's errors are too
                if deadline.expired or isinstance(error, TimeoutError):
                    raise trouble("it did not answer in time") from None
                raise trouble(_cause(error)) from None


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
        else:
            _require(_sign_in_with_utf8(client, user, password), "the user and password")
    except smtplib.SMTPAuthenticationError as error:
        _require((error.smtp_code, _bytes(error.smtp_error)), "the user and password")


def _sign_in_with_utf8(client: _Client, user: str, password: str) -> tuple[int, bytes]:
    """smtplib can only encode ASCII."""
    is_plain = "PLAIN" in client.esmtp_features["auth"].upper().split()
    reply = client.docmd("AUTH", "PLAIN" if is_plain else "LOGIN")
    for answer in [f"\0{user}\0{password}"] if is_plain else [user, password]:
        if reply[0] == 334:
            reply = client.docmd(base64.b64encode(answer.encode()).decode())
    return reply


def _require(reply: tuple[int, bytes], what: str) -> None:
    if reply[0] == -1:
        raise ServerTrouble("it does not speak SMTP; check the scheme and the port")
    if not 200 <= reply[0] < 300:
        raise ServerTrouble(f"it refused {what}: {_quoted(*reply)}")


def _error_for(code: int, words: bytes) -> MailError:
    reason = _quoted(code, words)
    if code in _ABOUT_US:
        return ServerTrouble(reason)
    if _ABOUT_THE_SENDER.search(reason):
        return CutOff(f"it refused MERCHANT_MAIL_FROM: {reason}")
    if code == _CLOSING or not 400 <= code < 600:
        return CutOff(reason)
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
