"""The commands that pause a chain, or get it moving again."""

from contextlib import closing
from pathlib import Path
from urllib.parse import quote

import click

from signer.cli.options import FILE, env_file, signer_url

every_chain = click.option("--chain", type=click.IntRange(0), help="Only this chainId.")


@click.command()
@every_chain
@click.option("--reason", default="", help="Shown in the alert.")
@signer_url
@env_file
def pause(chain: int | None, reason: str, url: str | None, env_file: Path | None) -> None:
    """Sign no new batch until `resume`, even after a restart."""
    from signer.cli.client import Client

    client = Client(url, env_file)
    for chain_id in client.chains(chain):
        now = client.ask("POST", f"/PayTool/chains/{chain_id}/pause", {"reason": reason})
        click.echo(f"Paused {now['network']} (chain {chain_id}).")
        if now["openBatches"]:
            click.echo(
                f"Its {now['openBatches']} open batch(es) go on; `abandon --all` stops them."
            )


@click.command()
@every_chain
@signer_url
@env_file
def resume(chain: int | None, url: str | None, env_file: Path | None) -> None:
    """Sign new batches again."""
    from signer.cli.client import Client

    client = Client(url, env_file)
    for chain_id in client.chains(chain):
        now = client.ask("POST", f"/PayTool/chains/{chain_id}/resume")
        click.echo(f"Resumed {now['network']} (chain {chain_id}).")


@click.command()
@click.argument("request_id", required=False)
@click.option("--all", "everything", is_flag=True, help="Every open batch.")
@every_chain
@signer_url
@env_file
def abandon(
    request_id: str | None,
    everything: bool,
    chain: int | None,
    url: str | None,
    env_file: Path | None,
) -> None:
    """Give up a batch that cannot be sent, without risking a second charge."""
    from signer.cli.client import Client

    if bool(request_id) == everything or (request_id and chain is not None):
        raise click.UsageError("give a requestId, or --all and perhaps --chain")
    client = Client(url, env_file)
    if request_id:
        batches = [client.ask("POST", _route(request_id, "abandon"))]
    else:
        replies = [
            client.ask("POST", f"/PayTool/chains/{id}/abandon") for id in client.chains(chain)
        ]
        batches = [batch for reply in replies for batch in reply["batches"]]
    for batch in batches:
        name = batch["requestId"]
        click.echo(f"Giving up {name}. It stays pending until the chain shows the outcome.")
    if not batches:
        click.echo("No batch is open.")


@click.command()
@click.argument("nonce", type=click.IntRange(0), required=False)
@click.option("--chain", type=click.IntRange(0), help="The chainId, if there are several on EVM.")
@signer_url
@env_file
def outbid(nonce: int | None, chain: int | None, url: str | None, env_file: Path | None) -> None:
    """Replace another sender's waiting transaction with a no-op. With no NONCE, all of them."""
    from signer.cli.client import Client

    client = Client(url, env_file)
    if chain is None:
        chains = client.ask("GET", "/PayTool/status")["chains"]
        on_evm = [each for each in chains if each["family"] == "evm"] or chains
        if len(on_evm) > 1:
            raise click.UsageError("say with --chain which chain the nonce is on")
        chain = on_evm[0]["chainId"]
    for batch in client.ask("POST", f"/PayTool/chains/{chain}/outbid", {"nonce": nonce})["batches"]:
        click.echo(f"Sent a no-op for nonce {batch['nonce']}. Its fee rises until a node takes it.")


@click.command()
@click.argument("request_id")
@signer_url
@click.option("--config", "path", type=FILE, help="Work on its journal, with the signer stopped.")
@env_file
def forget(request_id: str, url: str | None, path: Path | None, env_file: Path | None) -> None:
    """Stop following a batch whose outcome no node will show. The last resort."""
    from signer.cli.client import Client

    if path and not url:
        _forget_in_file(path, request_id)
    else:
        Client(url, env_file).ask("POST", _route(request_id, "forget"))
    click.echo(
        f"{request_id} is now unknown. It may have charged, or still may, so the merchant holds its"
        " charges until the gateway reports them or you release them there."
    )


def _forget_in_file(path: Path, request_id: str) -> None:
    from paycycle.config import ConfigError
    from signer import config, controls
    from signer.billing import Conflict
    from signer.journal import Journal, sole_signer

    file = config.load(path, learning=True).journal
    if not file.exists():
        raise ConfigError(f"there is no journal at {file}")
    with sole_signer(file), closing(Journal(file)) as journal:
        try:
            controls.forget(journal, request_id)
        except (Conflict, controls.NoSuchBatch) as error:
            raise ConfigError(str(error)) from None


def _route(request_id: str, action: str) -> str:
    return f"/PayTool/batches/{quote(request_id, safe='', errors='replace')}/{action}"
