"""The whole system on loopback: both chains, the gateway, the signer and the merchant.

with Stack(mode="unguarded") as stack:
    shop = Shop(stack)                      # sandbox.shop: the merchant's API, and customers
    subscription = shop.subscribe(shop.create_plan("evm", "9.99"), "wallet-1")
    shop.settle()
    stack.signer.restart()                  # SIGKILL, then start
    stack.advance(31 * DAY)
    shop.settle()
    assert shop.books("evm").agree
"""

import json
import secrets
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal, Self

from contracts_abi import reference
from paycycle.clock import FileClock
from paycycle.serving import Server
from sandbox.chains import Billing, Chain, Wallet, evm_chain, tron_chain
from sandbox.chains.tron_remote import RemoteTronChain
from sandbox.errors import SandboxError
from sandbox.gateway.app import create_app
from sandbox.gateway.callbacks import Courier
from sandbox.gateway.core import Gateway
from sandbox.gateway.dialects import DIALECTS
from sandbox.gateway.records import Network
from sandbox.gateway.signing import Credentials
from sandbox.gateway.watcher import Watcher
from sandbox.mailbox import Mailbox
from sandbox.processes import free_port, listening
from sandbox.service import Service
from sandbox.softhsm import SoftToken
from sandbox.vendor_signer import VendorSigner

CHAIN_IDS = {"evm": 139, "tvm": 136}
CHAIN_NAMES = {"evm": "Local EVM", "tvm": "TRON stand-in"}
# With `port`, how far above it each part listens.
PORT_OFFSETS = {"merchant": 0, "gateway": 1, "signer": 2, "evm": 3, "tvm": 4}
BILLER = Wallet("biller")


@dataclass(kw_only=True)
class Stack:
    """The fields are the options. Inside the `with` block there are also:

    `clock`, `evm` and `tron` (chains), `networks[family].billing` (contracts), `gateway`,
    `gateway_url`, `watcher`, `merchant` (the first of `merchants`), `api_token`, `directory`, and
    `signer` or `vendor_signer`, whichever `signer_kind` asks for. With `tron_rpc` there is no
    `tron`, which is the stand-in.
    """

    mode: str = "guarded"
    token: Literal["Token", "QuietToken"] = "Token"
    dialect: str = "default"
    signer_kind: str = "paycycle"
    # Read wallets every two seconds. Beside the vendor's signer, a watch-only `reader` does it.
    watch: bool = False
    mail: bool = False  # the merchant sends mail to `mailbox`, which the gateway shows at /mailbox
    evm_node: str = "py-evm"  # or "anvil", or a development node's URL
    anvil_flags: Sequence[str] = ()
    confirmations: int = 1
    tron_rpc: str | None = None  # a real node's URL, in place of the stand-in
    tron_solidity_rpc: str | None = None  # where it serves /walletsolidity, if not at `tron_rpc`
    tron_on_anvil: bool = False
    tron_block_seconds: float = 0.05
    tron_solid_depth: int = 3
    merchant_count: int = 1
    worker: bool = True
    database_url: str | None = None
    clock_offset: int = 0
    # Laid over the merchant's settings. An empty value unsets one.
    merchant_env: Mapping[str, str] = field(default_factory=dict)
    # By family, laid over that chain's table in the signer's configuration.
    signer_chains: Mapping[str, Mapping[str, object]] = field(default_factory=dict)
    signer_poll_seconds: float = 0.1
    softhsm: bool = False  # the signer's key is in a PKCS#11 token, `softhsm_token`
    # Given a name and a real origin, returns the origin that callers are to use, such as a
    # proxy's. The names: "gateway", "signer", "merchant" (its public URL), "evm" and "tvm".
    route: Callable[[str, str], str] = lambda name, url: url
    # For "merchant" or "signer", a folder of other code to run, such as an earlier release.
    sources: Mapping[str, Path] = field(default_factory=dict)
    # Where databases, settings and logs go. By default a temporary folder, removed at the end.
    folder: Path | None = None
    port: int | None = None  # the first of five fixed ports; by default free ones are used
    # Start no merchant and no signer of ours. `vendor_signer` runs, at `signer_url`.
    gateway_only: bool = False

    def __enter__(self) -> Self:
        with ExitStack() as exits:
            folder = self.folder or exits.enter_context(TemporaryDirectory(prefix="paycycle-"))
            self.directory = Path(folder).resolve()
            self.directory.mkdir(parents=True, exist_ok=True)
            self.clock = FileClock(self.directory / "clock")
            self.clock.advance(self.clock_offset)
            self._start_chains(exits)
            self._start_gateway(exits)
            if self.gateway_only:
                self.signer_url = self._start_vendor_signer(exits)
            else:
                self._start_services(exits)
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._exits.close()

    def advance(self, seconds: int) -> None:
        """Move business time for the merchant, the gateway and both chains."""
        self.gateway.advance(seconds)

    def _port(self, part: str) -> int:
        return self.port + PORT_OFFSETS[part] if self.port else 0

    def _process_port(self, part: str) -> int:
        """A process would be taken for started as soon as anything listens on its port."""
        if (port := self._port(part)) and listening(port):
            raise SandboxError(f"port {port}, for the {part}, is in use")
        return port or free_port()

    def _start_chains(self, exits: ExitStack) -> None:
        evm = evm_chain(
            self.clock,
            self.evm_node,
            confirmations=self.confirmations,
            anvil_flags=self.anvil_flags,
            port=self._port("evm"),
        )
        self.evm = exits.enter_context(evm)
        # A node from outside may be ahead of us, and no chain goes back in time.
        self.clock.advance(max(self.evm.timestamp() - self.clock.now(), 0))
        tron = self._start_tron(exits)
        self.networks = {"evm": self._deploy(self.evm), "tvm": self._deploy(tron)}
        if self.tron_rpc:
            self.networks["tvm"].name = "Local TRON"

    def _start_tron(self, exits: ExitStack) -> Chain:
        if self.tron_rpc:
            return RemoteTronChain(self.tron_rpc, self.tron_solidity_rpc, self.clock)
        tron = tron_chain(
            self.clock,
            anvil=self.tron_on_anvil,
            block_seconds=self.tron_block_seconds,
            solid_depth=self.tron_solid_depth,
            port=self._port("tvm"),
        )
        self.tron = exits.enter_context(tron)
        return self.tron

    def _deploy(self, chain: Chain) -> Network:
        billing = Billing.deploy(chain, self.mode, token=self.token)
        billing.add_biller(BILLER)
        family = chain.family
        return Network(CHAIN_IDS[family], CHAIN_NAMES[family], billing, height=billing.first_block)

    def _start_gateway(self, exits: ExitStack) -> None:
        credentials = Credentials("sandbox-" + secrets.token_hex(8), secrets.token_hex(24))
        courier = exits.enter_context(Courier(credentials, self.clock))
        dialect = DIALECTS[self.dialect]
        self.gateway = Gateway(self.networks.values(), dialect, credentials, courier, self.clock)
        self.watcher = exits.enter_context(Watcher(self.gateway, poll_seconds=0.1))
        if self.mail:
            self.mailbox = exits.enter_context(Mailbox())
        app = create_app(self.gateway, self.mailbox if self.mail else None)
        server = Server(app, port=self._port("gateway"))
        self.gateway_url = exits.enter_context(server).url

    def _start_vendor_signer(self, exits: ExitStack) -> str:
        networks = list(self.networks.values())
        self.vendor_signer = VendorSigner(networks, self.gateway.dialect, BILLER)
        return exits.enter_context(Server(self.vendor_signer.app, port=self._port("signer"))).url

    def _start_services(self, exits: ExitStack) -> None:
        secret = secrets.token_hex(24)
        if self.signer_kind == "vendor":
            signer_url = self._start_vendor_signer(exits)
        else:
            self.signer = self._signer(secret)
            signer_url = self.signer.url
            exits.callback(self.signer.stop)
            self.signer.start()  # first, or the merchant would open with an alert about it

        watching = {"MERCHANT_FUNDS_SECONDS": "2"} if self.watch else {}
        if self.watch and self.signer_kind == "vendor":
            self.reader = self._reader(secret)
            exits.callback(self.reader.stop)
            self.reader.start()
            watching["MERCHANT_READER_URL"] = self.reader.url

        self.api_token = secrets.token_hex(16)
        ports = [
            self._process_port("merchant"),
            *(free_port() for _ in range(1, self.merchant_count)),
        ]
        settings = watching | self._merchant_settings(ports[0], signer_url, secret)
        arguments = [] if self.worker else ["--no-worker"]
        source = self.sources.get("merchant")
        self.merchants = [
            Service("merchant", self.directory / f"merchant-{n}", port, settings, arguments, source)
            for n, port in enumerate(ports, 1)
        ]
        self.merchant = self.merchants[0]
        for service in self.merchants:
            exits.callback(service.stop)
            service.start(wait=False)
        for service in self.merchants:
            service.wait()

    def _signer(self, secret: str) -> Service:
        lines = ['journal = "signer.db"', f"poll_seconds = {self.signer_poll_seconds}"]
        settings = {"SIGNER_SECRET": secret, "SIGNER_METRICS_TOKEN": secrets.token_hex(24)}
        key_uri = None
        if self.softhsm:
            self.softhsm_token = token = SoftToken(self.directory / "softhsm")
            token.add("biller", BILLER.key)
            key_uri = token.uri("biller")
            settings |= token.settings
        for family, network in self.networks.items():
            billing, chain = network.billing, network.billing.chain
            table = {
                **self._reading_table(family),
                "contract": chain.format(billing.address),
                "function": reference.CHARGE,
                "abi": str(reference.load("Billing").abi_path),
                **self.signer_chains.get(family, {}),
            }
            if key_uri:
                table |= {"key": key_uri, "key_address": chain.format(BILLER.address)}
            else:
                keys = {network.chain_id: BILLER.key.hex()}
                settings[f"{family.upper()}_PRIVATE_KEY"] = json.dumps(keys)
            lines += _chain_lines(network, table)
        config = self.directory / "signer.toml"
        config.write_text("\n".join(lines) + "\n", encoding="utf-8")
        stem, arguments = self.directory / "signer", ["--config", str(config)]
        port, source = self._process_port("signer"), self.sources.get("signer")
        return Service("signer", stem, port, settings, arguments, source)

    def _reader(self, secret: str) -> Service:
        lines = []
        for family, network in self.networks.items():
            spender = network.billing.chain.format(network.billing.address)
            table = self._reading_table(family) | {"spender": spender}
            lines += _chain_lines(network, {**table, **self.signer_chains.get(family, {})})
        config = self.directory / "reader.toml"
        config.write_text("\n".join(lines) + "\n", encoding="utf-8")
        stem, arguments = self.directory / "reader", ["--watch-only", "--config", str(config)]
        return Service("signer", stem, free_port(), {"SIGNER_SECRET": secret}, arguments)

    def _reading_table(self, family: str) -> dict[str, object]:
        """What a signer needs to know of a chain, whether it bills there or only reads."""
        billing = self.networks[family].billing
        chain = billing.chain
        table: dict[str, object] = {
            "family": family,
            "rpc_urls": [self._rpc_url(family, chain.url)],
            "network_id": chain.network_id,
            "token": chain.format(billing.token),
            **({"confirmations": self.confirmations} if family == "evm" else {}),
            # A history begins in the past, which the signer would take for a stale node.
            **({"max_lag_seconds": -self.clock_offset} if self.clock_offset < 0 else {}),
        }
        if "signer" not in self.sources:  # an earlier release may not know the key
            table["multicall"] = chain.format(chain.deploy(reference.load("Multicall").bytecode))
        return table

    def _rpc_url(self, family: str, url: str) -> str | dict[str, str]:
        if family == "tvm" and self.tron_solidity_rpc:
            return {"url": self.route(family, url), "solidity_url": self.tron_solidity_rpc}
        return self.route(family, url)

    def _merchant_settings(self, port: int, signer_url: str, signer_secret: str) -> dict[str, str]:
        return {
            "PAY_ENV": "sandbox",
            "PAY_API_URL": self.route("gateway", self.gateway_url) + "/api/mer",
            "PAY_PAGE_URL": self.gateway_url,
            "PAY_PROFILE": str(self.gateway.dialect.profile or ""),
            "MER_API_KEY": self.gateway.credentials.key,
            "MER_API_SECRET": self.gateway.credentials.secret,
            "MERCHANT_PUBLIC_URL": self.route("merchant", f"http://127.0.0.1:{port}"),
            "MERCHANT_API_TOKEN": self.api_token,
            "MERCHANT_SECRET_KEY": secrets.token_hex(32),
            "MERCHANT_DATABASE_URL": self.database_url or f"sqlite:///{self.directory}/merchant.db",
            "MERCHANT_TEST_CLOCK": str(self.clock.path),
            "MERCHANT_BILL_SECONDS": "0.25",
            "MERCHANT_RECONCILE_SECONDS": "2",
            "SIGNER_KIND": self.signer_kind,
            "SIGNER_URL": self.route("signer", signer_url),
            "SIGNER_SECRET": signer_secret,
            "MERCHANT_EXPLORERS": json.dumps(
                {id: f"{self.gateway_url}/tx/{id}/{{hash}}" for id in CHAIN_IDS.values()}
            ),
            **(self.mailbox.settings if self.mail else {}),
            **self.merchant_env,
        }


def _chain_lines(network: Network, table: Mapping[str, object]) -> list[str]:
    pairs = (f"{name} = {_toml(value)}" for name, value in table.items())
    return ["", f"[chains.{network.chain_id}]", *pairs]


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)  # JSON and TOML write text and numbers alike
