"""Commands that move data in and out."""

import io
import sys
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import click

from merchant.cli.base import Time, env_file_option, last_receipt_option, opened, printable
from paycycle.wording import counted

PROGRESS_EVERY = 500

_FILE = click.Path(path_type=Path)
_FORMATS = {"": "csv", ".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl"}


@click.command("import")
@click.option("--dry-run", is_flag=True, help="Show what would happen, and store nothing.")
@click.option("--only", multiple=True, metavar="ID", help="Just this gateway ID. May be repeated.")
@click.option("--plan", multiple=True, metavar="ID", help="Just into this plan. May be repeated.")
@click.option("--cancelled", type=_FILE, help="Gateway IDs, one to a line, to adopt as cancelled.")
@click.option("--not-before", type=Time(), help="Count everything up to this time as paid.")
@env_file_option
def import_(
    dry_run: bool,
    only: tuple[str, ...],
    plan: tuple[str, ...],
    cancelled: Path | None,
    not_before: int | None,
    env_file: Path | None,
) -> None:
    """Adopt subscriptions that already exist at the gateway.

    Each is next charged at the gateway's next pay time. Create the plans first, and stop whatever
    billed them until now. It can be run again, and exits with 1 if it skipped a row.
    """
    from merchant.gateway.profile import Profile
    from merchant.ops import importing
    from merchant.settings import Settings

    profile = Profile.load(Settings.load(env_file).pay_profile)
    options = importing.Options(
        dry_run=dry_run,
        only={importing.parse_id(each, "--only", profile) for each in only},
        cancelled=importing.read_ids(cancelled, profile) if cancelled else (),
        plan_ids=plan,
        not_before=not_before or 0,
    )
    if cancelled:
        count = len(options.cancelled)
        click.echo(f"Read {counted(count, 'cancelled ID')} from {printable(cancelled)}.")
        if not count:
            click.echo(
                "Warning: that file holds no ID, so nobody is adopted as cancelled.", err=True
            )
    counts, due = Counter[str](), 0
    with opened(env_file, existing=True) as context:
        for outcome in importing.run(context, options):
            counts[outcome.result] += 1
            due += outcome.due_now
            if outcome.detail:
                result = (
                    "would adopt" if dry_run and outcome.result == "adopted" else outcome.result
                )
                click.echo(f"{result} {outcome.gateway_id or 'a row'}: {printable(outcome.detail)}")
            if counts.total() % PROGRESS_EVERY == 0:
                click.echo(f"{counts.total()} rows so far", err=True)
    click.echo(
        f"{'Would adopt' if dry_run else 'Adopted'} {counts['adopted']}, of which {due} due now."
        f" Already here: {counts['known']}. Not approved or ended: {counts['inactive']}."
        f" Skipped: {counts['skipped']}."
    )
    raise SystemExit(1 if counts["skipped"] else 0)


@click.command()
@click.argument("what", type=click.Choice(["subscriptions", "payments", "refunds", "fees"]))
@click.option(
    "--format",
    type=click.Choice(["csv", "jsonl"]),
    help="By default as the output file is named, or csv.",
)
@click.option("--output", type=_FILE, help="A new file, instead of standard output.")
@click.option("--since", type=Time(), help="Only rows created at or after this time.")
@click.option("--until", type=Time(), help="Only rows created before this time.")
@click.option("--customer", metavar="ID", help="Only this customer's rows.")
@click.option("--plan", metavar="ID", help="Only this plan's rows.")
@click.option(
    "--chain-id", type=click.IntRange(0), help="Only this network's, by the gateway's number."
)
@env_file_option
def export(
    what: str,
    format: str | None,
    output: Path | None,
    since: int | None,
    until: int | None,
    customer: str | None,
    plan: str | None,
    chain_id: int | None,
    env_file: Path | None,
) -> None:
    """Write subscriptions, payments, refunds or the signer's fees as CSV or JSON Lines."""
    from merchant.inputs import MoneyFilters
    from merchant.ops import exporting
    from merchant.ops.files import new_file

    format = format or _FORMATS.get(output.suffix.lower() if output else "")
    if format is None:
        raise click.UsageError("name the output file .csv or .jsonl, or give --format")
    if what == "fees" and (customer or plan):
        raise click.UsageError("a fee is for a whole transaction, so it has no customer or plan")
    filters = MoneyFilters.model_construct(
        since=since, until=until, customer_id=customer, plan_id=plan, chain_id=chain_id
    )
    with opened(env_file, existing=True) as context, ExitStack() as stack:
        if output:
            # Excel reads UTF-8 only after a byte-order mark.
            encoding = "utf-8-sig" if format == "csv" else "utf-8"
            draft = stack.enter_context(new_file(output))
            out = stack.enter_context(draft.open("w", encoding=encoding, newline=""))
        else:
            out = io.TextIOWrapper(sys.stdout.buffer, "utf-8", newline="")
            stack.callback(out.detach)
        count = exporting.write(context, what, format, out, filters)
    click.echo(f"Exported {counted(count, what.removesuffix('s'))}.", err=True)


@click.command()
@click.argument("file", type=_FILE)
@env_file_option
def backup(file: Path, env_file: Path | None) -> None:
    """Copy the database into a new FILE, while the service runs.

    The copy is a SQLite file, also from PostgreSQL. It starts with billing on hold.
    """
    from merchant.ops import backups

    with opened(env_file, existing=True) as context:
        backups.back_up(context, file)
    click.echo(f"Wrote {file} ({file.stat().st_size:,} bytes).")


@click.command()
@click.argument("file", type=_FILE)
@last_receipt_option
@env_file_option
def restore(file: Path, last_receipt: int | None, env_file: Path | None) -> None:
    """Put the backup FILE in place, with billing on hold.

    Stop the service first. A SQLite database that is replaced is kept beside it. A PostgreSQL
    database must be empty.
    """
    from merchant.ops import backups
    from merchant.settings import Settings

    url = Settings.load(env_file).merchant_database_url
    if kept := backups.restore(file, url, int(time.time()), last_receipt):
        click.echo(f"The database that was there is now {kept}.")
    click.echo(
        "Restored, with billing on hold. Start the service, repeat the cancels and pauses made"
        " since the backup, then run `paycycle-merchant billing release`. Keys, accounts and"
        " erased customers are as they were then: revoke, remove, reset and erase again."
    )


@click.command()
@click.argument("url")
@env_file_option
def move_to_postgres(url: str, env_file: Path | None) -> None:
    """Copy the SQLite database into the empty PostgreSQL database at URL, and verify it.

    Stop the service first. The password may be left out of URL and given in PGPASSWORD.
    """
    from merchant.ops import moving
    from merchant.settings import Settings

    counts = moving.move(Settings.load(env_file).merchant_database_url, url, int(time.time()))
    for table, count in counts.items():
        click.echo(f"{table:<18}{count:>10}")
    click.echo(
        "Counts and contents match. Set MERCHANT_DATABASE_URL to the new database and start the"
        " service. The SQLite file is kept, with billing on hold."
    )
