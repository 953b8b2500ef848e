"""The `paycycle-sandbox` command. Chain libraries load late, so that `--help` is quick."""

import json
import logging
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import click

from contracts_abi.reference import MODES
from paycycle.config import ConfigError
from sandbox.errors import SandboxError
from sandbox.units import DAY, format_time, parse_duration

if TYPE_CHECKING:
    from sandbox.stack import Stack

Command = Callable[..., None]


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        # Waitress warns of every request that has to wait, which here is no news.
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)
        try:
            return super().invoke(ctx)
        except (SandboxError, ConfigError) as error:
            raise click.ClickException(str(error)) from None
        except ModuleNotFoundError as error:
            remedy = "install Paycycle with its sandbox extra, paycycle[sandbox]"
            raise click.ClickException(f"{error.name} is missing: {remedy}") from None


@click.group(cls=_Group)
def main() -> None:
    """Try Paycycle on a local gateway and local chains. No real money moves."""


def _http_url(ctx: click.Context, option: click.Parameter, url: str | None) -> str | None:
    if url and not url.startswith(("http://", "https://")):
        raise click.BadParameter("must be an http:// or https:// URL", param_hint=option.opts[0])
    return url


def _stack_options(command: Command) -> Command:
    def choice(*names: str, among: tuple[str, ...], text: str) -> Callable[[Command], Command]:
        kind = click.Choice(among)
        return click.option(*names, type=kind, default=among[0], show_default=True, help=text)

    def url(name: str, text: str) -> Callable[[Command], Command]:
        return click.option(name, metavar="URL", callback=_http_url, help=text)

    for option in (
        url("--tron-solidity-rpc", "Where that node serves /walletsolidity, if on another port."),
        url("--tron-rpc", "A java-tron node on a private network, in place of the stand-in."),
        url("--evm-rpc", "A development node to use, such as anvil."),
        choice("--signer", "signer_kind", among=("paycycle", "vendor"), text="Which signer bills."),
        choice("--dialect", among=("default", "second", "house"), text="The wire format."),
        choice("--mode", among=MODES, text="How the contract behaves."),
    ):
        command = option(command)
    return command


_folder_option = click.option(
    "--dir",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    default=".sandbox",
    show_default=True,
    help="The running sandbox's folder.",
)


def _stack(evm_rpc: str | None, **options: Any) -> "Stack":
    if options["tron_solidity_rpc"] and not options["tron_rpc"]:
        raise click.UsageError("--tron-solidity-rpc needs --tron-rpc")
    if (options["signer_kind"], options["mode"]) == ("vendor", "all-or-nothing"):
        raise click.UsageError(
            "the vendor's signer cannot leave an empty wallet out of an all-or-nothing batch"
        )
    from sandbox.stack import Stack

    # SIGTERM then unwinds as Ctrl-C does, which stops the services and removes their files.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    return Stack(evm_node=evm_rpc or "py-evm", watch=True, **options)


@main.command()
@click.option("--json", "as_json", is_flag=True, help="Print only the totals, as JSON.")
@_stack_options
def demo(as_json: bool, **options: Any) -> None:
    """Bill on both chains, then compare the books with them."""
    with _stack(**options) as stack:
        from sandbox.demo import Demo

        result = Demo(stack, say=(lambda line: None) if as_json else click.echo).run()
    if as_json:
        chains = {
            family: {"payments": each.payments, "booked": each.booked, "on_chain": each.on_chain}
            for family, each in result.items()
        }
        click.echo(json.dumps({"chains": chains}))
    if not all(books.agree for books in result.values()):
        raise SandboxError("the merchant's books and the chain disagree")


@main.command()
@click.option("--empty", is_flag=True, help="Start with no plans and no history.")
@click.option(
    "--port",
    type=click.IntRange(1, 65531),
    help="The merchant's port. The gateway, the signer and the two nodes take the next four.",
)
@click.option(
    "--gateway-only",
    is_flag=True,
    help="Run only what the vendor would, for a merchant that you set up yourself.",
)
@_folder_option
@_stack_options
def up(empty: bool, folder: Path, **options: Any) -> None:
    """Run everything, with sample history, until Ctrl-C."""
    from sandbox import history, rehearsal, running

    with_history = not (empty or options["gateway_only"])
    options["clock_offset"] = -history.DAYS * DAY if with_history else 0
    options["merchant_env"] = {"MERCHANT_NAME": "Sample Shop"}
    with (
        running.claim(folder) as url_file,
        TemporaryDirectory(prefix="run-", dir=folder) as files,
        _stack(folder=Path(files), mail=not options["gateway_only"], **options) as stack,
    ):
        if with_history:
            label = f"Running the last {history.DAYS} days"
            lived = history.live_through(stack)
            with click.progressbar(lived, len(history.STOPS), label, file=sys.stderr) as days:
                list(days)
        # History is made at a sprint. From here on the sandbox mostly waits for a person.
        stack.watcher.poll_seconds = 0.3
        if not stack.tron_rpc:
            stack.tron.node.block_seconds = 0.3
        url_file.write_text(stack.gateway_url)
        try:
            alone = stack.gateway_only
            console = rehearsal.open_console(stack, with_plans=not empty) if alone else None
            click.echo(console or _directions(stack))
            while True:
                time.sleep(1)
                if not alone:
                    stack.merchant.check()
        except KeyboardInterrupt:
            click.echo("Stopping.", err=True)


def _directions(stack: "Stack") -> str:
    from sandbox.shop import Shop

    on_sale = Shop(stack).list_all("/products")
    places = {
        "Dashboard": f"{stack.merchant.url}/admin  (sign in with the token as the password)",
        "Token": stack.api_token,
        "API": f"{stack.merchant.url}/v1  (send `Authorization: Bearer` and the token)",
        "Sandbox controls": stack.gateway_url,
        "Mailbox": f"{stack.gateway_url}/mailbox  (what customers are sent)",
        "EVM node": stack.evm.url,
        stack.networks["tvm"].name: stack.networks["tvm"].billing.chain.url,
        "Settings and logs": stack.directory,
    }
    if on_sale:
        places = {"Checkout": f"{stack.merchant.url}/buy/{on_sale[0]['id']}", **places}
    lines = [f"{name:<18} {place}" for name, place in places.items()]
    closing = "Move the clock with `paycycle-sandbox advance 31d`. Ctrl-C discards everything."
    return "\n".join([*lines, "", closing])


@main.command()
@click.argument("duration")
@_folder_option
def advance(duration: str, folder: Path) -> None:
    """Move the running sandbox's clock, such as by 12h or 31d."""
    from sandbox import running

    now = running.advance(folder, parse_duration(duration))
    click.echo(f"It is now {format_time(now)} in the sandbox.")
