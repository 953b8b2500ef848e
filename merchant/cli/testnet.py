"""The testnet walk's command."""

import sys
from pathlib import Path
from typing import Any

import click

from merchant.cli.base import env_file_option, printable

STEPS = ("link", "approval", "bill", "callback", "unsubscribe")


@click.command()
@click.argument("steps", nargs=-1, type=click.Choice(STEPS))
@click.option("--plan-id", help="The plan's ID in the vendor's console.")
@click.option("--chain-id", type=click.IntRange(0), help="The vendor's chainId.")
@click.option("--family", type=click.Choice(["evm", "tvm"]), help="By default, the gateway tells.")
@click.option("--amount", help="The plan's price, such as 9.99, to compare with what is charged.")
@click.option("--currency", help="The plan's token.  [default: USDT]")
@click.option("--new", is_flag=True, help="Put a finished walk away, and start another.")
@click.option(
    "--dir",
    "folder",
    type=click.Path(path_type=Path, file_okay=False),
    default="testnet-run",
    show_default=True,
    help="Holds one subscription's progress and exchanges.",
)
@click.option("--port", type=click.IntRange(0, 65535), default=8000, help="For callbacks.")
@click.option("--timeout", type=click.FloatRange(0), default=900, help="Seconds for each wait.")
@click.option("--poll", type=click.FloatRange(0.01), default=5, help="Seconds between looks.")
@env_file_option
def testnet(
    steps: tuple[str, ...],
    new: bool,
    folder: Path,
    port: int,
    timeout: float,
    poll: float,
    env_file: Path | None,
    **plan: Any,
) -> None:
    """Walk one subscription through the vendor's sandbox: the given steps, or all that are left.

    It uses the merchant's settings and listens for callbacks in the merchant's place, on loopback.
    """
    from merchant.ops.testnet import running
    from merchant.ops.testnet.state import StepFailed

    def wants_another() -> bool:
        asked = sys.stdin.isatty() and not steps
        return new or (asked and click.confirm("That walk is finished. Start a new one?"))

    options = running.Options(steps or STEPS, plan, folder, port, timeout, poll, new)
    try:
        running.run(env_file, options, lambda text: click.echo(printable(text)), wants_another)
    except StepFailed as error:
        raise click.ClickException(printable(error)) from None
