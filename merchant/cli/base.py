"""What the commands share. The service's modules load only when a command runs."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from merchant.context import Context

env_file_option = click.option(
    "--env-file",
    type=click.Path(path_type=Path),
    help="Read settings from this file instead of .env. The environment wins over it.",
)


@contextmanager
def opened(env_file: Path | None) -> Iterator["Context"]:
    from merchant.context import Context
    from merchant.settings import Settings
    from paycycle import logs

    settings = Settings.load(env_file)
    logs.configure(settings.secrets)
    with closing(Context.open(settings)) as context:
        yield context
