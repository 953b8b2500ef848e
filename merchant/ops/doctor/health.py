"""What `/healthz/billing` would say, whether alerts can reach anyone, and misspelt settings."""

from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from sqlalchemy.exc import DBAPIError

from merchant.context import clock_for
from merchant.health import jobs, misspellings
from merchant.health.check import examine
from merchant.health.problems import WORKED_OUT
from merchant.notifications import channels
from merchant.ops import databases
from merchant.ops.doctor.findings import MOST_PER_CHECK, Finding
from merchant.ops.doctor.local import Setup
from merchant.rules.alerts import AlertKind
from merchant.settings import Settings
from merchant.storage import migrate
from merchant.storage.database import Database
from paycycle.config import ConfigError, read_env


def check(setup: Setup, env_file: Path | None) -> Iterator[Finding]:
    yield from _check_names(env_file)
    yield from _check_channels(setup.settings)
    if not setup.lacks("MERCHANT_DATABASE_URL"):
        # A database that cannot be read has been reported by its own check.
        with suppress(DBAPIError, ConfigError):
            yield from _check_billing(setup.settings)


def _check_names(env_file: Path | None) -> Iterator[Finding]:
    with suppress(ConfigError):  # the check of the settings reports a file that cannot be read
        for problem, meant in misspellings.find(read_env(env_file)):
            if meant:
                yield Finding("settings", "failed", problem, f"Rename it to {meant}, or remove it.")
            else:
                yield Finding("other variables", "warning", problem, "Correct it or remove it.")


def _check_channels(settings: Settings) -> Iterator[Finding]:
    try:
        if names := [channel.name for channel in channels.configured(settings)]:
            detail = f"{', '.join(names)}; `paycycle-merchant alerts test` sends to each"
            yield Finding("alert URLs", "ok", detail)
    except ConfigError as error:
        yield Finding("alert URLs", "failed", str(error), "Correct it, or the service won't start.")


def _check_billing(settings: Settings) -> Iterator[Finding]:
    path = databases.sqlite_path(settings.merchant_database_url)
    if path and not path.exists():
        return
    with closing(Database(settings.merchant_database_url)) as database:
        with database.read() as tx:
            if not migrate.is_current(tx):
                return
            started = jobs.has_been_started(tx, settings)
        problems = examine(database, settings, clock_for(settings), commit=False)
    for problem in problems[:MOST_PER_CHECK]:
        # A stored alert may be older than a repair, and the other checks try its cause afresh.
        # A worker that has yet to be started for the first time is no failure either.
        certain = problem.kind is AlertKind.DATABASE_FAILING or (
            started and problem.kind in WORKED_OUT
        )
        detail = f"{problem.name}: {problem.cause}"
        yield Finding("health", "failed" if certain else "warning", detail, problem.remedy)
    if not problems:
        yield Finding("health", "ok", "nothing stops or delays billing")
