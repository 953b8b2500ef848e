"""`paycycle-signer`. Commands import the chain libraries as they run, so `--help` is quick."""

from typing import Any

import click

from signer.cli import keys, operating, running, showing

_EXTRA = ("eth_", "base58", "coincurve", "google", "rlp", "sqlite_utils", "tronpy")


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


for _command in (
    running.serve,
    running.doctor,
    showing.status,
    showing.batches,
    operating.pause,
    operating.resume,
    operating.abandon,
    operating.outbid,
    operating.forget,
    keys.keys,
):
    main.add_command(_command)
