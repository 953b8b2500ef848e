"""The `paycycle-merchant` command."""

from typing import Any

import click

from merchant.cli import auditing, data, operating, running, setup, staff, testnet
from merchant.cli.base import printable


class _Group(click.Group):
    """Turns the failures that an operator can mend into one line, with no traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, click.Abort):
            raise
        except Exception as error:
            from sqlalchemy.exc import DBAPIError

            from merchant.gateway.errors import GatewayError
            from merchant.ops.errors import OpsError
            from merchant.rules.errors import RuleError
            from merchant.signer_client import SignerError
            from merchant.storage import database
            from paycycle.config import ConfigError

            if isinstance(error, ConfigError | GatewayError | OpsError | RuleError | SignerError):
                lines = map(printable, str(error).split("\n"))
                raise click.ClickException("\n".join(lines)) from None
            if isinstance(error, DBAPIError):
                raise click.ClickException(f"database: {database.describe(error)}") from None
            raise


@click.group(cls=_Group)
@click.version_option(package_name="paycycle")
def main() -> None:
    """Take recurring stablecoin payments through Pay Protocol."""


for command in (
    *(running.serve, running.worker, running.run_once),
    *(setup.init, setup.doctor, testnet.testnet, setup.reencrypt),
    *(data.import_, data.export, data.backup, data.restore, data.move_to_postgres),
    *(auditing.audit, staff.staff),
    *(operating.alerts, operating.batches, operating.billing, operating.callbacks),
):
    main.add_command(command)
