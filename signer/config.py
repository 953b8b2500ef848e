"""The signer's TOML file. Loading it checks all that can be checked without a node."""

import base64
import re
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self
from urllib.parse import unquote, unquote_plus, unquote_to_bytes, urlsplit

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, field_validator, model_validator

from contracts_abi.events import EventNames
from paycycle.config import ConfigError, read_toml, validate
from signer import addresses, key_uris, networks
from signer.abi_files import read_abi as read_abi
from signer.amounts import show_amount

MAX_BATCH_SIZE = 1000
MAX_TRANSACTION_GAS = 1 << 24  # since the Osaka rules
MIN_EXPIRY_SECONDS = 5
KEY_TIMEOUT_SECONDS = 10
# TronGrid suspends a key for 30 s above 15 calls a second, and allows far fewer with no key.
TRONGRID_RATES = {"with a key": 10, "without": 2}
LEARN_CONTRACT = "`paycycle-signer doctor --tx HASH` finds it in an earlier billing transaction"

Amount = Annotated[Decimal, Field(ge=0, le=10**12)]
Seconds = Annotated[float, Field(gt=0, le=86_400)]


class Unfinished(ConfigError):
    """Everything that is missing or wrong in the chains' tables."""

    def __init__(self, problems: list[str]) -> None:
        super().__init__("; ".join(problems))
        self.problems = problems


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, str_strip_whitespace=True)


class Endpoint(_Section):
    url: str = Field(repr=False)
    headers: dict[str, str] = Field(default={}, repr=False)
    requests_per_second: float | None = Field(default=None, ge=0.1, le=100_000)
    solidity_url: str | None = Field(default=None, repr=False)

    @model_validator(mode="before")
    @classmethod
    def _bare_url(cls, value: Any) -> Any:
        return {"url": value} if isinstance(value, str) else value

    @field_validator("url", "solidity_url")
    @classmethod
    def _http(cls, url: str) -> str:
        if not url:
            raise ValueError("is not set; give a node's http:// or https:// URL")
        try:
            parts = urlsplit(url)
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:  # its message would quote the URL
            valid = False
        if not valid:
            raise ValueError("must be an http:// or https:// URL")
        return url

    @field_validator("headers")
    @classmethod
    def _printable(cls, headers: dict[str, str]) -> dict[str, str]:
        if not all(re.fullmatch(r"[ -~]+", text) for pair in headers.items() for text in pair):
            raise ValueError("names and values must be printable ASCII")
        return headers

    @property
    def rate(self) -> float | None:
        """The most calls a second."""
        host = (urlsplit(self.url).hostname or "").rstrip(".")
        keyed = "tron-pro-api-key" in map(str.lower, self.headers)  # perhaps through a proxy
        if self.requests_per_second or not (keyed or f".{host}".endswith(".trongrid.io")):
            return self.requests_per_second
        return TRONGRID_RATES["with a key" if keyed else "without"]

    def secrets(self) -> list[str]:
        """Every part in which a provider might put a credential."""
        urls = filter(None, (self.url, self.solidity_url))
        return [secret for url in urls for secret in self._secrets_of(url)]

    def _secrets_of(self, url: str) -> list[str]:
        parts = urlsplit(url)
        pieces = [
            parts.username or "",
            *parts.path.split("/"),
            *(pair.partition("=")[2] or pair for pair in parts.query.split("&")),
            *(word for value in self.headers.values() for word in value.split()),
        ]
        found = [url, parts.password or "", *(each for each in pieces if len(each) >= 8)]
        if parts.password is not None:  # as it travels, in the Authorization header
            login = unquote_to_bytes(f"{parts.username}:{parts.password}")
            found.append(base64.b64encode(login).decode())
        return [*found, *map(unquote, found), *map(unquote_plus, found)]


class ChainConfig(_Section):
    """The keys that both families have. Amounts are in whole coins, such as ETH or TRX."""

    form: ClassVar[addresses.AddressForm]
    decimals: ClassVar[int]
    key_variable: ClassVar[str]

    family: Literal["evm", "tvm"]
    rpc_urls: list[Endpoint] = Field(min_length=1)
    rpc_timeout_seconds: Seconds = 10
    max_lag_seconds: float = Field(gt=0)
    network_id: int = Field(ge=0)
    name: str | None = Field(default=None, min_length=1, max_length=40)
    coin: str | None = Field(default=None, min_length=1, max_length=12)
    contract: str
    function: str
    arguments: list[Any] | None = None
    abi: Path | None = None
    events: EventNames | None = None
    token: str | None = None
    spender: str | None = None
    multicall: str | None = None
    keystore: Path | None = None
    key: Annotated[key_uris.KeyUri | None, PlainValidator(key_uris.parse)] = None
    key_address: str | None = None
    key_timeout_seconds: Seconds = KEY_TIMEOUT_SECONDS
    batch_size: int = Field(ge=1, le=MAX_BATCH_SIZE)
    confirmations: int | None = Field(default=None, ge=1, le=1000)
    daily_fee_budget: Amount | None = None
    low_balance: Amount
    stuck_after_seconds: Seconds = 600
    valid_for_seconds: float = Field(default=28_800, gt=0)

    @field_validator("rpc_urls", mode="before")
    @classmethod
    def _one_url(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("network_id", mode="before")
    @classmethod
    def _hex_too(cls, value: Any) -> Any:
        """Nodes and wallets show it in hex."""
        is_hex = isinstance(value, str) and re.fullmatch(r"0[xX][0-9a-fA-F]{1,64}", value.strip())
        return int(value, 16) if is_hex else value

    @field_validator("family", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.strip().lower() if isinstance(value, str) else value

    @field_validator(
        "contract", "token", "spender", "multicall", "owner", "key_address", check_fields=False
    )
    @classmethod
    def _address(cls, text: str) -> str:
        address = cls.form.parse(text)
        addresses.check_typing(text)
        return cls.form.show(address)

    @model_validator(mode="after")
    def _one_key(self) -> Self:
        if self.key and self.keystore:
            raise ValueError("key and keystore are both set; delete one")
        if isinstance(self.key, key_uris.TokenUri) and not self.key.names_a_key:
            raise ValueError("key needs object= or id=, to say which of the token's keys is meant")
        return self

    @property
    def network(self) -> networks.Network:
        known = networks.look_up(self.family, self.network_id)
        return known._replace(name=self.name or known.name, coin=self.coin or known.coin)

    def units(self, coins: Decimal) -> int:
        return int(coins.scaleb(self.decimals))

    def coins(self, units: int) -> str:
        return show_amount(units, self.decimals, self.network.coin)


class EvmConfig(ChainConfig):
    form = addresses.EVM
    decimals = 18
    key_variable = "EVM_PRIVATE_KEY"

    max_lag_seconds: float = Field(default=60, gt=0)
    batch_size: int = Field(default=100, ge=1, le=MAX_BATCH_SIZE)
    low_balance: Amount = Decimal("0.05")
    legacy_fees: bool = False
    min_tip_gwei: Amount | None = None
    max_fee_gwei: Amount = Decimal(200)
    max_transaction_fee: Amount = Field(default=Decimal(1), gt=0)
    use_pending_count: bool = True
    bump_after_seconds: Seconds = 60
    base_gas: int = Field(default=100_000, ge=21_000)
    gas_per_item: int = Field(default=80_000, ge=1)
    max_gas: int = MAX_TRANSACTION_GAS

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if any(each.solidity_url for each in self.rpc_urls):
            raise ValueError("solidity_url is only for TRON")
        if (self.min_tip_gwei or 0) > self.max_fee_gwei:
            raise ValueError("min_tip_gwei is above max_fee_gwei")
        if self.base_gas + self.gas_per_item > self.max_gas:
            raise ValueError("max_gas leaves no room for base_gas and one gas_per_item")
        return self

    @property
    def least_tip_gwei(self) -> Decimal:
        usual = min(Decimal(self.network.min_tip_gwei), self.max_fee_gwei)
        return usual if self.min_tip_gwei is None else self.min_tip_gwei


class TronConfig(ChainConfig):
    form = addresses.TRON
    decimals = 6
    key_variable = "TVM_PRIVATE_KEY"

    max_lag_seconds: float = Field(default=30, gt=0)
    batch_size: int = Field(default=20, ge=1, le=MAX_BATCH_SIZE)
    low_balance: Amount = Decimal(200)
    owner: str | None = None
    permission_id: int = Field(default=0, ge=0, le=9)
    max_fee_limit: Amount = Decimal(1000)
    energy_margin: Decimal = Field(default=Decimal("1.3"), ge=1, le=10)
    expiry_seconds: Seconds = 60
    max_rebuilds: int = Field(default=2, ge=0, le=10)
    max_energy_burn: Amount | None = None

    @field_validator("expiry_seconds")
    @classmethod
    def _outlives_a_block(cls, seconds: float) -> float:
        if seconds < MIN_EXPIRY_SECONDS:
            raise ValueError(
                f"must be at least {MIN_EXPIRY_SECONDS}, since a node refuses a transaction that"
                " expires before its next block; 60 is usual"
            )
        return seconds


class _File(_Section):
    journal: Path = Path("signer.db")
    poll_seconds: float = Field(default=2, ge=0.01, le=300)
    repeat_guard_seconds: float = Field(default=3600, ge=0)
    keep_days: float = Field(default=90, ge=7)
    chains: dict[str, dict[str, Any]] = Field(min_length=1)


@dataclass(frozen=True)
class Config:
    journal: Path
    poll_seconds: float
    repeat_guard_seconds: float
    chains: dict[int, ChainConfig]
    keep_days: float = 90

    def secrets(self) -> list[str]:
        endpoints = (each for chain in self.chains.values() for each in chain.rpc_urls)
        return [secret for endpoint in endpoints for secret in endpoint.secrets()]


FAMILIES: dict[str, type[ChainConfig]] = {"evm": EvmConfig, "tvm": TronConfig}


def load(
    path: Path, *, only: int | None = None, learning: bool = False, watching: bool = False
) -> Config:
    """`only` leaves other chains unread. With `learning`, an empty contract is the zero address.

    With `watching`, a chain needs no function, and its spender will do for a contract.
    """
    file = validate(_File, read_toml(path), str(path))
    folder = path.absolute().parent
    chains: dict[int, ChainConfig] = {}
    problems: list[str] = []
    for name, table in file.chains.items():
        if only is not None and name != str(only):
            continue
        source = f"{path} [chains.{name}]"
        if watching:
            table = {
                "function": "",
                **table,
                "contract": table.get("contract") or table.get("spender", ""),
            }
        has_contract = bool(str(table.get("contract", "")).strip())
        if not has_contract and not learning:
            problems.append(f"{source}: contract is not set; {LEARN_CONTRACT}")
        try:
            chain = _load_chain(name, table, source, has_contract)
        except ConfigError as error:
            problems.append(str(error))
            continue
        paths = {"abi": chain.abi, "keystore": chain.keystore}
        chains[int(name)] = chain.model_copy(
            update={key: folder / each.expanduser() for key, each in paths.items() if each}
            | {"key": chain.key and chain.key.relative_to(folder)}
        )
    if problems:
        raise Unfinished(problems)
    journal = folder / file.journal.expanduser()
    return Config(journal, file.poll_seconds, file.repeat_guard_seconds, chains, file.keep_days)


def _load_chain(name: str, table: dict[str, Any], source: str, has_contract: bool) -> ChainConfig:
    if not re.fullmatch(r"0|[1-9][0-9]{0,17}", name):
        raise ConfigError(f"{source}: a chain is named by the vendor's numeric chainId")
    model = FAMILIES.get(str(table.get("family")).strip().lower())
    if model is None:
        raise ConfigError(f'{source}: family must be "evm" or "tvm"')
    if not has_contract:
        table = table | {"contract": model.form.show(bytes(20))}
    return validate(model, table, source)
