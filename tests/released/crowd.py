"""A released database with its subscriptions copied many times, to see how an upgrade scales.

To time one: python -m tests.released.crowd 1000000 [--postgres]
"""

import math
import resource
import time
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import psycopg
import sqlalchemy as sa

from merchant.storage.database import Database
from scripts.postgres import Postgres
from tests.released.files import RELEASES, read

COPIED = ("customers", "subscriptions", "authorizations", "intents", "payments")
_UNIQUE = {
    *("id", "external_id", "payer_key", "gateway_key"),
    *("customer_id", "subscription_id", "authorization_id", "intent_id", "first_intent_id"),
}


def install(release, url):
    """Put the release's database at this URL, and return the URL as SQLAlchemy wants it."""
    if url.startswith("sqlite"):
        Path(sa.make_url(url).database).write_bytes(read(release / "sqlite/database.gz"))
        return url
    lines = read(release / "postgres/database.gz").splitlines()
    with psycopg.connect(url) as connection:
        connection.execute(b"\n".join(line for line in lines if not line.startswith(b"\\")))
    return url.replace(":", "+psycopg:", 1)


def multiply(url, at_least):
    """Copies have their original's ID with a number after a dot. Returns the new total."""
    with closing(sa.create_engine(url, poolclass=sa.NullPool).connect()) as connection:
        few = connection.exec_driver_sql("SELECT count(*) FROM subscriptions").scalar()
        copies = math.ceil(at_least / few) - 1
        for table in COPIED:
            names = [each["name"] for each in sa.inspect(connection).get_columns(table)]
            values = [f"{name} || '.' || n" if name in _UNIQUE else name for name in names]
            connection.exec_driver_sql(
                "WITH RECURSIVE numbers(n) AS (SELECT 1000001 UNION ALL"
                f" SELECT n + 1 FROM numbers WHERE n < {1000000 + copies})"
                f" INSERT INTO {table} ({', '.join(names)})"
                f" SELECT {', '.join(values)} FROM {table} CROSS JOIN numbers"
            )
        if connection.dialect.name == "postgresql":
            connection.exec_driver_sql("ANALYZE")
        connection.commit()
    return few * (copies + 1)


@click.command()
@click.argument("subscriptions", type=click.IntRange(100))
@click.option("--postgres", is_flag=True)
def main(subscriptions, postgres):
    with ExitStack() as stack:
        if postgres:
            url = stack.enter_context(Postgres()).new_database()
        else:
            url = f"sqlite:///{stack.enter_context(TemporaryDirectory())}/merchant.db"
        url = install(RELEASES[0], url)
        total = multiply(url, subscriptions)
        wall, cpu = time.monotonic(), time.process_time()
        Database.open(url).close()
        wall, cpu = time.monotonic() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    click.echo(f"{total:,} subscriptions: {wall:.0f} s, {cpu:.0f} s of own CPU, {peak} MB at most")


if __name__ == "__main__":
    main()
