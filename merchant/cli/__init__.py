"""The `paycycle-merchant` command."""

from typing import Any

import click

from merchant.cli import running


class _Group(click.Group):
    """Turns the failures that an operator can mend into one line, with no traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, click.Abort):
            raise
        except Exception as error:
            from sqlalchemy.exc import OperationalError

            from merchant.gateway.errors import GatewayError
            from merchant.rules.errors import RuleError
            from merchant.storage import database
            from paycycle.config import ConfigError

            if isinstance(error, ConfigError | GatewayError | RuleError):
                raise click.ClickException(str(error)) from None
            if isinstance(error, OperationalError):
                raise click.ClickException(f"database: {database.describe(error)}") from None
            raise


@click.group(cls=_Group)
@click.version_option(package_name="paycycle")
def main() -> None:
    """Take recurring stablecoin payments through Pay Protocol."""


for command in (running.serve, running.worker, running.run_once):
    main.add_command(command)
