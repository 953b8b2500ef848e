"""The merchant's settings. Each field is the environment variable of the same name in capitals."""

import ipaddress
import json
import re
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import unquote, urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from merchant import addresses, mail_settings
from merchant.gateway import hosts
from merchant.rules.mail import MailKind
from paycycle.clock import FileClock
from paycycle.config import read_env, validate

CALLBACK_PATH = "/callbacks/payprotocol"
LONGEST_RECEIPT_DETAILS = 1000
MOST_ALERT_URLS = 20
NO_READER = "off"
Network = ipaddress.IPv4Network | ipaddress.IPv6Network
_EXPLORER = r"https?://[^\s/?#{}@]+[/?#]\S*\{hash\}\S*"


def _is_web_url(value: str) -> bool:
    try:
        parts = urlsplit(value)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def _web_url(value: str) -> str:
    if not _is_web_url(value) or re.search(r"\s", value):
        raise ValueError("must be one http:// or https:// URL")
    return value


def _page_url(value: str) -> str:
    """One that payers' pages link to. Its host also goes into their security policy."""
    if not _is_web_url(value) or not re.fullmatch(
        r"(?i)https?://[\w.:\[\]-]+([/?#][!-~]*)?", value, re.A
    ):
        raise ValueError("must be one http:// or https:// URL in ASCII, without credentials")
    return value


def _name(value: str) -> str:
    if re.search(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", value) or not value.strip():
        raise ValueError("must be one line of text")
    return value.strip()


def _color(value: str) -> str:
    if not (match := re.fullmatch(r"#?([0-9a-f]{3}|[0-9a-f]{6})", value.strip().lower())):
        raise ValueError("must be a colour such as 0a7d5a or '#0a7d5a'")
    return "#" + (match[1] if len(match[1]) == 6 else "".join(2 * each for each in match[1]))


def _networks(value: object) -> object:
    if not isinstance(value, str):
        return value
    try:
        networks = tuple(
            ipaddress.ip_network(each, False) for each in value.replace(",", " ").split()
        )
    except ValueError:
        raise ValueError("must list addresses or networks, such as 127.0.0.1, 10.0.0.0/8") from None
    if any(each.prefixlen == 0 for each in networks):
        raise ValueError("must not trust every address, or visitors could choose their own")
    return networks


def _urls(value: object) -> object:
    """A comma or a space may also be part of a URL, so each begins at its scheme."""
    if not isinstance(value, str):
        return value
    urls = re.split(r"[\s,;]+(?=[A-Za-z][\w+-]*://)", value.strip(" ,;\n"))
    if len(urls) > MOST_ALERT_URLS:
        raise ValueError(f"may hold {MOST_ALERT_URLS} URLs at most")
    return tuple(dict.fromkeys(urls))


def _skew(seconds: int) -> int:
    if 0 < seconds < 30:
        raise ValueError("must be at least 30, because a reply takes time, or 0 for no check")
    return seconds


def _base_url(value: str) -> str:
    if not _is_web_url(value) or any(mark in value for mark in "?#@ "):
        raise ValueError("must be an http:// or https:// URL with no query or credentials")
    return value.rstrip("/")


def _reader_url(value: str) -> str:
    return NO_READER if value.lower() == NO_READER else _base_url(value)


def _header_text(value: str) -> str:
    if not (value.isascii() and value.isprintable()):
        raise ValueError("must be printable ASCII, because it travels in a header")
    return value


def _database_url(value: str) -> str:
    scheme, _, rest = value.partition("://")
    if scheme == "sqlite" and rest.startswith("/") and rest not in ("/", "/:memory:"):
        return value
    if scheme in ("postgres", "postgresql", "postgresql+psycopg"):
        return f"postgresql+psycopg://{rest}"
    raise ValueError("must be sqlite:///FILE or postgresql://USER:PASSWORD@HOST/NAME")


def _clock_file(path: Path) -> Path:
    try:
        valid = abs(FileClock(path).offset()) < 10**10
    except (OSError, ValueError):
        valid = False
    if not valid:
        raise ValueError("must name a file that holds a whole number of seconds, up to 10 digits")
    return path


def _lower(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


def _explorers(value: object) -> dict[str, str]:
    """Link templates by the vendor's chainId, from a mapping or its JSON text."""
    try:
        templates = json.loads(value) if isinstance(value, str) else value
    except (ValueError, RecursionError):
        templates = None
    if not isinstance(templates, dict):
        raise ValueError('must be a JSON map such as {"1": "https://etherscan.io/tx/{hash}"}')
    for chain, template in templates.items():
        if not (isinstance(template, str) and re.fullmatch(_EXPLORER, template)):
            raise ValueError(
                f"needs an http:// or https:// URL with {{hash}} after the host for chain {chain!r}"
            )
    return {str(chain).strip(): template for chain, template in templates.items()}


def _smtp_url(value: str) -> str:
    mail_settings.server(value)
    return value


def _mailbox(value: str) -> str:
    mail_settings.mailbox(value)
    return value


def _lines(value: object) -> object:
    if not isinstance(value, str):
        return value
    if len(value) > LONGEST_RECEIPT_DETAILS:
        raise ValueError(f"must be at most {LONGEST_RECEIPT_DETAILS} characters")
    return tuple(filter(None, map(str.strip, re.split(r"[|\r\n]", value))))


BaseUrl = Annotated[str, AfterValidator(_base_url)]
DatabaseUrl = Annotated[str, AfterValidator(_database_url)]
HeaderText = Annotated[str, AfterValidator(_header_text)]
PageUrl = Annotated[str, Field(max_length=2000), AfterValidator(_page_url)]
Seconds = Annotated[float, Field(gt=0, le=86400 * 7)]
WebUrl = Annotated[str, AfterValidator(_web_url)]


class Settings(BaseModel):
    model_config = ConfigDict(alias_generator=str.upper, frozen=True)

    pay_env: Annotated[Literal["sandbox", "production"], BeforeValidator(_lower)]
    pay_api_url: BaseUrl | None = None
    pay_page_url: BaseUrl | None = None
    pay_profile: Path | None = None
    mer_api_key: HeaderText = Field(repr=False)
    mer_api_secret: str = Field(repr=False)
    mer_previous_api_secret: str | None = Field(None, repr=False)
    merchant_public_url: BaseUrl
    merchant_api_token: HeaderText = Field(min_length=32, repr=False)
    merchant_secret_key: str = Field(min_length=32, repr=False)
    merchant_previous_secret_key: str | None = Field(None, repr=False)
    merchant_admin_password: str | None = Field(None, min_length=12, repr=False)
    merchant_metrics_token: HeaderText | None = Field(None, min_length=32, repr=False)
    merchant_database_url: DatabaseUrl = Field("sqlite:///merchant.db", repr=False)
    merchant_bill_seconds: Seconds = 60
    merchant_gather_hours: float = Field(0, ge=0, le=24 * 7)
    merchant_reconcile_seconds: Seconds = 300
    merchant_funds_seconds: Seconds = 600
    merchant_reader_url: Annotated[str, AfterValidator(_reader_url)] | None = None
    merchant_signer_timeout: Seconds = 30
    merchant_evm_batch_size: int = Field(100, ge=1, le=500)
    merchant_tvm_batch_size: int = Field(10, ge=1, le=500)
    merchant_explorers: Annotated[dict[str, str], BeforeValidator(_explorers)] = {}
    merchant_max_clock_skew: Annotated[int, Field(ge=0), AfterValidator(_skew)] = 300
    merchant_alert_urls: Annotated[tuple[str, ...], BeforeValidator(_urls)] = Field((), repr=False)
    merchant_heartbeat_url: WebUrl | None = Field(None, repr=False)
    merchant_receipt_details: Annotated[tuple[str, ...], BeforeValidator(_lines)] = ()
    # `doctor` tries the settings in this order, and the server needs the sender.
    merchant_mail_from: Annotated[str, AfterValidator(_mailbox)] | None = None
    merchant_smtp_url: Annotated[str, AfterValidator(_smtp_url)] | None = Field(None, repr=False)
    merchant_smtp_ca_file: Path | None = None
    merchant_mail_off: Annotated[frozenset[MailKind], BeforeValidator(mail_settings.kinds)] = (
        frozenset()
    )
    merchant_mail_templates: Path | None = None
    merchant_name: Annotated[str, Field(max_length=200), AfterValidator(_name)] | None = None
    merchant_logo_url: PageUrl | None = None
    merchant_color: Annotated[str, AfterValidator(_color)] | None = None
    merchant_support_email: Annotated[str, AfterValidator(addresses.clean)] | None = None
    merchant_shop_url: PageUrl | None = None
    merchant_checkout_limit: int = Field(300, ge=1, le=1_000_000)
    merchant_trusted_proxies: Annotated[tuple[Network, ...], BeforeValidator(_networks)] = ()
    merchant_test_clock: Annotated[Path, AfterValidator(_clock_file)] | None = None
    signer_url: BaseUrl = "http://127.0.0.1:9980"
    signer_secret: str | None = Field(None, repr=False)
    signer_kind: Annotated[Literal["paycycle", "vendor"], BeforeValidator(_lower)] = "paycycle"

    @classmethod
    def load(cls, env_file: Path | None = None) -> Self:
        return validate(cls, read_env(env_file))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.signer_kind == "paycycle" and not self.signer_secret:
            raise ValueError("SIGNER_SECRET is not set")
        if self.reader_url and not self.signer_secret:
            raise ValueError("MERCHANT_READER_URL needs SIGNER_SECRET, which is not set")
        if self.merchant_smtp_url and not self.merchant_mail_from:
            raise ValueError("MERCHANT_SMTP_URL needs MERCHANT_MAIL_FROM, which is not set")
        if self.reaches_production and self.merchant_test_clock:
            cause = "PAY_ENV" if self.pay_env == "production" else "PAY_API_URL"
            raise ValueError(f"MERCHANT_TEST_CLOCK is refused when {cause} is production")
        return self

    @property
    def api_url(self) -> str:
        return self.pay_api_url or hosts.API_URLS[self.pay_env]

    @property
    def reaches_production(self) -> bool:
        return self.pay_env == "production" or hosts.is_production(self.api_url)

    @property
    def page_url(self) -> str:
        return self.pay_page_url or hosts.page_url(self.api_url, self.pay_env)

    @property
    def reader_url(self) -> str | None:
        if self.merchant_reader_url:
            return None if self.merchant_reader_url == NO_READER else self.merchant_reader_url
        return self.signer_url if self.signer_kind == "paycycle" else None

    @property
    def notify_url(self) -> str:
        return self.merchant_public_url + CALLBACK_PATH

    @property
    def mail_server(self) -> mail_settings.MailServer | None:
        return mail_settings.server(self.merchant_smtp_url) if self.merchant_smtp_url else None

    @property
    def mail_sender(self) -> mail_settings.Mailbox | None:
        return mail_settings.mailbox(self.merchant_mail_from) if self.merchant_mail_from else None

    def sends(self, kind: str) -> bool:
        """Whether mail is set up, and this message is not switched off."""
        return bool(self.merchant_smtp_url) and kind not in self.merchant_mail_off

    @property
    def secrets(self) -> list[str]:
        """What must never reach a log."""
        credentials = self.merchant_database_url.partition("://")[2].rpartition("@")[0]
        password = credentials.partition(":")[2]
        values = (
            self.mer_api_key,
            self.mer_api_secret,
            self.mer_previous_api_secret,
            self.merchant_api_token,
            self.merchant_secret_key,
            self.merchant_previous_secret_key,
            self.merchant_admin_password,
            self.merchant_metrics_token,
            self.signer_secret,
            *self.merchant_alert_urls,
            self.merchant_heartbeat_url,
            password,
            unquote(password),
            mail_settings.credentials(self.merchant_smtp_url or "")[1],
            self.mail_server.password if self.mail_server else None,
        )
        return [value for value in values if value]
