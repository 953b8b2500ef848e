"""What the commands share. The service's modules load only when a command runs."""

import getpass
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from merchant.context import Context

env_file_option = click.option(
    "--env-file",
    type=click.Path(path_type=Path),
    help="Read settings from this file instead of .env. The environment wins over it.",
)
last_receipt_option = click.option(
    "--last-receipt",
    type=click.IntRange(1, 10**12),
    metavar="NUMBER",
    help="The highest receipt number issued before the restore. New ones follow it.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for programs.")


class Time(click.ParamType[int]):
    """ISO 8601, in UTC unless it has an offset. Rounded up, since stored times are whole."""

    name = "time"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        try:
            moment = datetime.fromisoformat(value.strip())
            return math.ceil(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
        except ValueError:
            self.fail("must look like 2027-01-31 or 2027-01-31T12:00:00Z", param, ctx)


def printable(text: object) -> str:
    """Text from outside must not steer the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def show(rows: Sequence[Mapping[str, Any]], as_json: bool, if_empty: str) -> None:
    """A paragraph for each row, since IDs, hashes and messages are too wide for a table."""
    if as_json:
        click.echo(json.dumps(rows, indent=2))
        return
    paragraphs = [
        "\n".join(
            f"{name:<16} {printable(' '.join(value) if isinstance(value, list) else value)}"
            for name, value in row.items()
            if value not in (None, [])
        )
        for row in rows
    ]
    click.echo("\n\n".join(paragraphs) or if_empty)


@contextmanager
def opened(
    env_file: Path | None, *, existing: bool = False, as_service: bool = False
) -> Iterator["Context"]:
    """With `existing`, a SQLite database that is not there is an error instead of a new one.

    What is changed inside is the doing of whoever ran the command, unless it runs `as_service`.
    """
    from merchant.context import Context
    from merchant.health import misspellings
    from merchant.ops.databases import require_existing
    from merchant.rules.actors import SCHEDULE, Actor
    from merchant.settings import Settings
    from merchant.storage import acting
    from paycycle import logs

    settings = Settings.load(env_file)
    logs.configure(settings.secrets)
    misspellings.warn(env_file)
    if existing:
        require_existing(settings.merchant_database_url)
    actor = SCHEDULE if as_service else Actor("command", name=_user())
    with closing(Context.open(settings)) as context, acting.on_behalf_of(actor):
        yield context


def _user() -> str | None:
    """As the shell names them. A container may have no name for its user."""
    try:
        return printable(os.environ.get("SUDO_USER") or getpass.getuser())[:64]
    except (KeyError, OSError):
        return None
