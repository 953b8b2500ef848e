"""`paycycle-signer status` and `batches`."""

import json
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from signer.amounts import show_amount
from signer.cli.options import FILE, as_json, env_file, password_file, signer_url


@click.command()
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
    from signer.cli.client import Client

    if path and not url:
        data = _status_from_files(path, env_file, password_file)
    else:
        data = Client(url, env_file).ask("GET", "/PayTool/status")
    if as_json:
        click.echo(json.dumps(data, indent=2))
        return
    for chain in data["chains"]:
        _print_chain(chain)


@click.command()
@click.option("--chain", type=click.IntRange(0), help="Only this chainId.")
@signer_url
@env_file
@as_json
def batches(chain: int | None, url: str | None, env_file: Path | None, as_json: bool) -> None:
    """List every open batch, and what it waits for."""
    from signer.cli.client import Client

    query = "" if chain is None else f"?chainId={chain}"
    data = Client(url, env_file).ask("GET", f"/PayTool/batches{query}")
    if as_json:
        click.echo(json.dumps(data, indent=2))
    elif not data["batches"]:
        click.echo("No batch is open.")
    for batch in [] if as_json else data["batches"]:
        nonce = "" if batch["nonce"] is None else f", nonce {batch['nonce']}"
        size = f"{batch['size']} item(s)" if batch["size"] else "a no-op"
        click.echo(
            f"{batch['requestId']}  chain {batch['chainId']}{nonce}, {size}, {batch['age']} s old"
        )
        click.echo(f"  {batch['txHash']}  {_progress(batch)}")


def _progress(batch: dict[str, Any]) -> str:
    if batch["mined"]:
        return "in a block, waiting to be final"
    words = "waiting to be mined" if batch["accepted"] else "taken by no node"
    if batch["withdrawn"]:
        words = f"being withdrawn ({batch['withdrawn']})"
    return f"{words}; first error: {batch['error']}" if batch["error"] else words


def _status_from_files(path: Path, env_file: Path | None, password_file: Path | None) -> Any:
    from paycycle.config import read_env
    from signer import config, health
    from signer.alerts import Trouble
    from signer.daemon import open_lane
    from signer.journal import Journal
    from signer.keys import Keyring, RemoteKey
    from signer.status import report

    loaded, keyring = config.load(path), Keyring(read_env(env_file), password_file)
    chains = []
    with closing(Journal(None, loaded.journal if loaded.journal.exists() else None)) as journal:
        for chain_id, chain in loaded.chains.items():
            key = keyring.key(chain_id, chain)
            with open_lane(loaded, chain_id, key, journal) as lane:
                try:
                    health.check(lane)
                except Trouble as trouble:
                    lane.alerts.report(trouble)
                if isinstance(key, RemoteKey) and (fault := key.check()):
                    lane.alerts.report(fault)
                chains.append(report(lane))
    return {"chains": chains}


def _print_chain(chain: dict[str, Any]) -> None:
    rows: list[tuple[str, object]] = [("network", chain.get("network", "unknown"))]
    if chain.get("watchOnly"):
        rows += [("watch only", "reads funds, and bills nothing"), ("spender", chain["spender"])]
    else:
        rows += _billing_rows(chain)
    rows += [("ALERT", f"{alert['kind']}: {alert['message']}") for alert in chain["alerts"]]
    click.echo(f"chain {chain['chainId']} ({chain['family']})")
    for name, value in rows:
        click.echo(f"  {name:<13}{value}".rstrip())


def _billing_rows(chain: dict[str, Any]) -> list[tuple[str, object]]:
    """The signer that answered may be of the first release, which sends fewer fields."""

    def coins(units: str | None) -> str:
        if units is None:
            return "unknown"
        return show_amount(int(units), chain["nativeDecimals"], chain.get("coin", "")).strip()

    rows: list[tuple[str, object]] = [
        ("address", chain["address"]),
        ("contract", chain["contract"]),
        ("balance", coins(chain["balance"])),
    ]
    if left := chain.get("resources"):
        rows += [
            (name, f"{left[name]:,} left of {left[f'{name}Limit']:,} a day")
            for name in ("energy", "bandwidth")
        ]
    if cost := chain.get("chargeCost"):
        used = [f"{cost[name]:,} {name}" for name in ("energy", "bandwidth") if cost[name]]
        rows.append(("a charge", ", ".join([coins(cost["fee"]), *used])))
    rows += [
        ("fees", f"{coins(chain['feesToday'])} today, {coins(chain['feesTotal'])} in all"),
        ("batch size", chain["batchSize"]),
        ("open batches", chain["openBatches"]),
        *(("", f"{b['requestId']}  {b['age']} s  {b['error'] or ''}") for b in chain["open"]),
    ]
    return rows
