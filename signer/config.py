"""The signer's TOML file. Loading it checks all that can be checked without a node."""

import base64
import json
import re
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self
from urllib.parse import unquote, unquote_plus, unquote_to_bytes, urlsplit

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from contracts_abi.events import EventNames
from paycycle.config import ConfigError, read_text, read_toml, validate
from signer import addresses

MAX_BATCH_SIZE = 1000
MAX_TRANSACTION_GAS = 1 << 24  # since the Osaka rules
LEARN_CONTRACT = "`paycycle-signer doctor --tx HASH` finds it in an earlier billing transaction"

Amount = Annotated[Decimal, Field(ge=0, le=10**12)]
Seconds = Annotated[float, Field(gt=0, le=86_400)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, str_strip_whitespace=True)


class Endpoint(_Section):
    url: str = Field(repr=False)
    headers: dict[str, str] = Field(default={}, repr=False)

    @model_validator(mode="before")
    @classmethod
    def _bare_url(cls, value: Any) -> Any:
        return {"url": value} if isinstance(value, str) else value

    @field_validator("url")
    @classmethod
    def _http(cls, url: str) -> str:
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

    def secrets(self) -> list[str]:
        """Every part in which a provider might put a credential."""
        parts = urlsplit(self.url)
        pieces = [
            parts.username or "",
            *parts.path.split("/"),
            *(pair.partition("=")[2] or pair for pair in parts.query.split("&")),
            *(word for value in self.headers.values() for word in value.split()),
        ]
        found = [self.url, parts.password or "", *(each for each in pieces if len(each) >= 8)]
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
    network_id: int = Field(ge=0)
    contract: str
    function: str
    arguments: list[Any] | None = None
    abi: Path | None = None
    events: EventNames | None = None
    token: str | None = None
    spender: str | None = None
    keystore: Path | None = None
    batch_size: int = Field(ge=1, le=MAX_BATCH_SIZE)
    confirmations: int = Field(default=12, ge=1, le=1000)
    daily_fee_budget: Amount | None = None
    low_balance: Amount
    stuck_after_seconds: Seconds = 600

    @field_validator("rpc_urls", mode="before")
    @classmethod
    def _one_url(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("family", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.strip().lower() if isinstance(value, str) else value

    @field_validator("contract", "token", "spender", "owner", check_fields=False)
    @classmethod
    def _address(cls, text: str) -> str:
        address = cls.form.parse(text)
        addresses.check_typing(text)
        return cls.form.show(address)

    def units(self, coins: Decimal) -> int:
        return int(coins.scaleb(self.decimals))

    def coins(self, units: int) -> str:
        return f"{Decimal(units).scaleb(-self.decimals).normalize():f}"


class EvmConfig(ChainConfig):
    form = addresses.EVM
    decimals = 18
    key_variable = "EVM_PRIVATE_KEY"

    batch_size: int = Field(default=100, ge=1, le=MAX_BATCH_SIZE)
    low_balance: Amount = Decimal("0.05")
    legacy_fees: bool = False
    min_tip_gwei: Amount = Decimal(0)
    max_fee_gwei: Amount = Decimal(200)
    bump_after_seconds: Seconds = 60
    base_gas: int = Field(default=100_000, ge=21_000)
    gas_per_item: int = Field(default=80_000, ge=1)
    max_gas: int = MAX_TRANSACTION_GAS

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_tip_gwei > self.max_fee_gwei:
            raise ValueError("min_tip_gwei is above max_fee_gwei")
        if self.base_gas + self.gas_per_item > self.max_gas:
            raise ValueError("max_gas leaves no room for base_gas and one gas_per_item")
        return self


class TronConfig(ChainConfig):
    form = addresses.TRON
    decimals = 6
    key_variable = "TVM_PRIVATE_KEY"

    batch_size: int = Field(default=20, ge=1, le=MAX_BATCH_SIZE)
    low_balance: Amount = Decimal(200)
    owner: str | None = None
    permission_id: int = Field(default=0, ge=0, le=9)
    max_fee_limit: Amount = Decimal(1000)
    energy_margin: Decimal = Field(default=Decimal("1.3"), ge=1, le=10)
    expiry_seconds: Seconds = 60
    max_rebuilds: int = Field(default=2, ge=0, le=10)


class _File(_Section):
    journal: Path = Path("signer.db")
    poll_seconds: float = Field(default=2, ge=0.01, le=300)
    repeat_guard_seconds: float = Field(default=3600, ge=0)
    chains: dict[str, dict[str, Any]] = Field(min_length=1)


@dataclass(frozen=True)
class Config:
    journal: Path
    poll_seconds: float
    repeat_guard_seconds: float
    chains: dict[int, ChainConfig]

    def secrets(self) -> list[str]:
        endpoints = (each for chain in self.chains.values() for each in chain.rpc_urls)
        return [secret for endpoint in endpoints for secret in endpoint.secrets()]


_FAMILIES: dict[str, type[ChainConfig]] = {"evm": EvmConfig, "tvm": TronConfig}


def load(path: Path, *, only: int | None = None, learning: bool = False) -> Config:
    """`only` leaves other chains unread. With `learning`, an empty contract is the zero address."""
    file = validate(_File, read_toml(path), str(path))
    folder = path.absolute().parent
    chains: dict[int, ChainConfig] = {}
    for name, table in file.chains.items():
        if only is not None and name != str(only):
            continue
        source = f"{path} [chains.{name}]"
        if not re.fullmatch(r"0|[1-9][0-9]{0,17}", name):
            raise ConfigError(f"{source}: a chain is named by the vendor's numeric chainId")
        model = _FAMILIES.get(str(table.get("family")).strip().lower())
        if model is None:
            raise ConfigError(f'{source}: family must be "evm" or "tvm"')
        if not str(table.get("contract", "")).strip():
            if not learning:
                raise ConfigError(f"{source}: contract is not set; {LEARN_CONTRACT}")
            table["contract"] = model.form.show(bytes(20))
        chain = validate(model, table, source)
        paths = {"abi": chain.abi, "keystore": chain.keystore}
        chains[int(name)] = chain.model_copy(
            update={key: folder / each.expanduser() for key, each in paths.items() if each}
        )
    journal = folder / file.journal.expanduser()
    return Config(journal, file.poll_seconds, file.repeat_guard_seconds, chains)


def read_abi(path: Path) -> list[dict[str, Any]]:
    """Reads a bare ABI, a compiler's artifact, Etherscan's reply or TRON's `entrys`."""
    try:
        abi = json.loads(read_text(path))
        for key in ("abi", "result", "entrys"):
            if isinstance(abi, dict) and key in abi:
                abi = json.loads(abi[key]) if isinstance(abi[key], str) else abi[key]
    except (ValueError, RecursionError):
        raise ConfigError(f"{path} is not valid JSON") from None
    if not isinstance(abi, list) or not all(isinstance(entry, dict) for entry in abi):
        raise ConfigError(f"{path} is not an ABI: expected a list of entries")
    return [{**entry, "type": str(entry.get("type")).lower()} for entry in abi]
