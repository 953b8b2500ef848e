"""`paycycle-signer`. Commands import the chain libraries as they run, so `--help` is quick."""

import gc
import json
import secrets
import sys
from contextlib import closing
from decimal import Decimal
from pathlib import Path
from typing import Any
from urllib.parse import quote

import click

DEFAULT_PORT = 9980
FILE = click.Path(dir_okay=False, path_type=Path)
_EXTRA = ("eth_", "base58", "coincurve", "google", "sqlite_utils", "tronpy", "web3")

env_file = click.option("--env-file", type=FILE, help="Settings file.  [default: .env]")
config_file = click.option("--config", "path", type=FILE, required=True, help="The TOML file.")
password_file = click.option("--password-file", type=FILE, help="Holds the keystore password.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
signer_url = click.option(
    "--url", help=f"The running signer.  [default: SIGNER_URL, or port {DEFAULT_PORT} here]"
)
family = click.option("--family", type=click.Choice(["evm", "tvm"]), required=True)
keystore = click.option("--out", type=FILE, required=True, help="The keystore to create.")


class Program(click.Group):
    """Turns what an operator can put right into one line, with no traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        from paycycle.config import ConfigError

        try:
            return super().invoke(ctx)
        except ConfigError as error:
            raise click.ClickException(str(error)) from None
        except ModuleNotFoundError as error:
            if not (error.name or "").startswith(_EXTRA):
                raise
            message = f"{error.name} is missing; run: pip install 'paycycle[signer]'"
            raise click.ClickException(message) from None


@click.group(cls=Program)
def main() -> None:
    """Holds the wallet keys, and signs and follows billing transactions."""


@main.command()
@config_file
@click.option("--host", default="127.0.0.1", show_default=True)
@click.option("--port", type=click.IntRange(0, 65535), default=DEFAULT_PORT, show_default=True)
@env_file
@password_file
def serve(
    path: Path, host: str, port: int, env_file: Path | None, password_file: Path | None
) -> None:
    """Run the signer until SIGTERM or Ctrl-C."""
    from paycycle import logs
    from paycycle.config import read_env, validate
    from paycycle.serving import stop_signal
    from signer import config
    from signer.settings import Settings

    env = read_env(env_file)
    settings, loaded = validate(Settings, env), config.load(path)

    from signer import daemon
    from signer.keys import Keyring

    keyring = Keyring(env, password_file)
    keys = {chain_id: keyring.key(chain_id, chain) for chain_id, chain in loaded.chains.items()}
    tokens = [settings.secret, settings.metrics_token or ""]
    logs.configure([*tokens, *keyring.secrets, *loaded.secrets()])
    gc.freeze()  # or each full collection walks the chain libraries, and stalls every request
    stop = stop_signal()
    with daemon.run(loaded, settings, keys, host, port):
        stop.wait()


@main.command()
@signer_url
@click.option("--config", "path", type=FILE, help="Read its journal and nodes, with no signer.")
@env_file
@password_file
@as_json
def status(
    url: str | None,
    path: Path | None,
    env_file: Path | None,
    password_file: Path | None,
    as_json: bool,
) -> None:
    """Show addresses, balances, open batches, fees and alerts."""
    if path and not url:
        data = _status_from_files(path, env_file, password_file)
    else:
        data = _ask(url, env_file, "GET", "/PayTool/status")
    if as_json:
        click.echo(json.dumps(data, indent=2))
        return
    for chain in data["chains"]:
        _print_chain(chain)


@main.command()
@click.argument("request_id")
@signer_url
@env_file
def abandon(request_id: str, url: str | None, env_file: Path | None) -> None:
    """Give up a batch that cannot be sent, without risking a second charge."""
    _ask(url, env_file, "POST", f"/PayTool/batches/{quote(request_id, safe='')}/abandon")
    click.echo(f"Giving up {request_id}. It stays pending until the chain shows the outcome.")


@main.command()
@config_file
@click.option("--chain", "only", type=int, help="Check only this chainId.")
@click.option("--tx", help="Hash of an earlier billing transaction to compare with.")
@env_file
@password_file
@as_json
def doctor(
    path: Path,
    only: int | None,
    tx: str | None,
    env_file: Path | None,
    password_file: Path | None,
    as_json: bool,
) -> None:
    """Check each chain's nodes, key, balance and contract. Sends nothing."""
    from paycycle.config import ConfigError, read_env
    from signer import config
    from signer.doctor import examine, parse_hash
    from signer.keys import Keyring

    loaded = config.load(path, only=only, learning=True)
    chain_ids, keyring = list(loaded.chains), Keyring(read_env(env_file), password_file)
    if not chain_ids:
        raise ConfigError(f"{path} has no [chains.{only}]")
    if tx and len(chain_ids) > 1:
        raise ConfigError("say with --chain which chain --tx is on")
    tx_hash = parse_hash(tx) if tx else None
    findings = []
    for chain_id in chain_ids:
        for each in examine(loaded, chain_id, keyring, tx_hash):
            findings.append({"chain": chain_id, **each._asdict()})
            if not as_json:
                click.echo(f"{chain_id:<5} {each.check:<12} {each.status:<12} {each.detail}")
    ok = all(each["status"] != "failed" for each in findings)
    if as_json:
        click.echo(json.dumps({"ok": ok, "checks": findings}, indent=2))
    sys.exit(0 if ok else 1)


@main.group()
def keys() -> None:
    """Create, import and list encrypted keystores."""


@keys.command("new")
@family
@keystore
@env_file
@password_file
def new_key(family: str, out: Path, env_file: Path | None, password_file: Path | None) -> None:
    """Make a key, and print its address."""
    _store(secrets.token_bytes(32), family, out, env_file, password_file)


@keys.command("import")
@family
@keystore
@click.option("--chain", type=int, help="Take this chainId's key from the vendor's variables.")
@env_file
@password_file
def import_key(
    family: str, out: Path, chain: int | None, env_file: Path | None, password_file: Path | None
) -> None:
    """Encrypt a key from a prompt, standard input or the vendor's env file."""
    from paycycle.config import decode, read_env
    from signer.keys import key_from_env, parse_key

    if chain is not None:
        key = key_from_env(read_env(env_file), f"{family.upper()}_PRIVATE_KEY", chain)
    elif sys.stdin.isatty():
        key = parse_key(click.prompt("Private key", hide_input=True, err=True), "that")
    else:
        key = parse_key(decode(sys.stdin.buffer.read(1024)), "standard input")
    _store(key, family, out, env_file, password_file)


@keys.command("list")
@click.argument("files", nargs=-1, type=FILE)
@click.option("--config", "path", type=FILE, help="List the key of each chain in this file.")
@env_file
def list_keys(files: tuple[Path, ...], path: Path | None, env_file: Path | None) -> None:
    """Show the address in each keystore, or of each chain. Needs no password."""
    from paycycle.config import read_env
    from signer import config
    from signer.addresses import EVM, FORMS
    from signer.keys import (
        address_of,
        key_from_env,
        read_keystore,
        require_keystore,
        stated_address,
    )

    if not files and not path:
        raise click.UsageError("name some keystores, or give --config")
    for file in files:
        form = FORMS.get(str(read_keystore(file).get("family")), EVM)
        click.echo(f"{form.show(stated_address(file))}  {file}")
    for chain_id, chain in config.load(path, learning=True).chains.items() if path else ():
        if chain.keystore:
            require_keystore(read_env(env_file), chain_id, chain)
            address = stated_address(chain.keystore)
        else:
            address = address_of(key_from_env(read_env(env_file), chain.key_variable, chain_id))
        source = chain.keystore or chain.key_variable
        click.echo(f"{chain_id}  {chain.form.show(address)}  {source}")


def _store(
    key: bytes, family: str, out: Path, env_file: Path | None, password_file: Path | None
) -> None:
    from paycycle.config import read_env
    from signer.addresses import FORMS
    from signer.keys import address_of, read_password, write_keystore

    write_keystore(out, key, read_password(read_env(env_file), password_file, confirm=True), family)
    click.echo(FORMS[family].show(address_of(key)))


def _ask(url: str | None, env_file: Path | None, method: str, route: str) -> Any:
    from paycycle.config import read_env, validate
    from signer.client import ask
    from signer.settings import Settings

    env = read_env(env_file)
    origin = url or env.get("SIGNER_URL", f"http://127.0.0.1:{DEFAULT_PORT}")
    return ask(origin, validate(Settings, env).secret, method, route)


def _status_from_files(path: Path, env_file: Path | None, password_file: Path | None) -> Any:
    from paycycle.config import read_env
    from signer import config
    from signer.alerts import Trouble
    from signer.daemon import open_lane
    from signer.journal import Journal
    from signer.keys import Keyring
    from signer.status import report

    loaded, keyring = config.load(path), Keyring(read_env(env_file), password_file)
    chains = []
    with closing(Journal(loaded.journal if loaded.journal.exists() else None)) as journal:
        for chain_id, chain in loaded.chains.items():
            with open_lane(loaded, chain_id, keyring.key(chain_id, chain), journal) as lane:
                try:
                    lane.check_health()
                except Trouble as trouble:
                    lane.alerts.report(trouble)
                chains.append(report(lane))
    return {"chains": chains}


def _print_chain(chain: dict[str, Any]) -> None:
    def coins(units: str | None) -> str:
        if units is None:
            return "unknown"
        return f"{Decimal(units).scaleb(-chain['nativeDecimals']).normalize():f}"

    rows = [
        ("address", chain["address"]),
        ("contract", chain["contract"]),
        ("balance", coins(chain["balance"])),
        ("fees", f"{coins(chain['feesToday'])} today, {coins(chain['feesTotal'])} in all"),
        ("batch size", chain["batchSize"]),
        ("open batches", chain["openBatches"]),
        *(("", f"{b['requestId']}  {b['age']} s  {b['error'] or ''}") for b in chain["open"]),
        *(("ALERT", f"{alert['kind']}: {alert['message']}") for alert in chain["alerts"]),
    ]
    click.echo(f"chain {chain['chainId']} ({chain['family']})")
    for name, value in rows:
        click.echo(f"  {name:<13}{value}".rstrip())
