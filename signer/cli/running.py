"""`paycycle-signer serve` and `doctor`."""

import gc
import json
import sys
from itertools import chain
from pathlib import Path

import click

from signer.cli.options import DEFAULT_PORT, as_json, config_file, env_file, password_file


@click.command()
@config_file
@click.option("--host", default="127.0.0.1", show_default=True)
@click.option("--port", type=click.IntRange(0, 65535), default=DEFAULT_PORT, show_default=True)
@click.option("--watch-only", is_flag=True, help="Load no key, and only read for the merchant.")
@env_file
@password_file
def serve(
    path: Path,
    host: str,
    port: int,
    watch_only: bool,
    env_file: Path | None,
    password_file: Path | None,
) -> None:
    """Run the signer until SIGTERM or Ctrl-C."""
    from paycycle import logs
    from paycycle.config import read_env, validate
    from paycycle.shutdown import prompt_stop_signal
    from signer import config
    from signer.settings import Settings

    env = read_env(env_file)
    settings, loaded = validate(Settings, env), config.load(path, watching=watch_only)
    secrets = [settings.secret, settings.metrics_token or "", *loaded.secrets()]
    if watch_only:
        from signer.reading.watch_only import run

        running = run(loaded, settings, host, port)
    else:
        from signer import daemon
        from signer.keys import Keyring

        keyring = Keyring(env, password_file)
        keys = {chain_id: keyring.key(chain_id, chain) for chain_id, chain in loaded.chains.items()}
        secrets += keyring.secrets
        running = daemon.run(loaded, settings, keys, host, port)
    logs.configure(secrets)
    gc.freeze()  # or each full collection walks the chain libraries, and stalls every request
    stop = prompt_stop_signal()
    with running:
        stop.wait()


@click.command()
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
    from signer.doctor import examine, load, parse_hash, settings_findings
    from signer.keys import Keyring

    env = read_env(env_file)
    keyring = Keyring(env, password_file)
    loaded = load(path, only, env)
    chain_ids = list(loaded.chains)
    if not chain_ids:
        raise ConfigError(f"{path} has no [chains.{only}]")
    if tx and len(chain_ids) > 1:
        raise ConfigError("say with --chain which chain --tx is on")
    tx_hash = parse_hash(tx) if tx else None
    findings = []
    for chain_id in chain_ids:
        shared = settings_findings(env) if chain_id == chain_ids[0] else []
        for each in chain(shared, examine(loaded, chain_id, keyring, tx_hash)):
            findings.append({"chain": chain_id, **each._asdict()})
            if not as_json:
                click.echo(f"{chain_id:<5} {each.check:<12} {each.status:<12} {each.detail}")
    ok = all(each["status"] != "failed" for each in findings)
    if as_json:
        click.echo(json.dumps({"ok": ok, "checks": findings}, indent=2))
    sys.exit(0 if ok else 1)
