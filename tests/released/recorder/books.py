"""The merchant's database on SQLite and on PostgreSQL, a backup, and what the API showed."""

import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

from merchant.ops import backups
from scripts.postgres import Postgres
from tests.merchant.world import World
from tests.released import files
from tests.released.recorder.stories import Author

IDEMPOTENT = {"body": {"external_id": "once"}, "headers": {"Idempotency-Key": "first"}}


def record(out):
    with closing(World("sqlite:///merchant.db")) as world:

        def save():
            backups.back_up(world.context, Path("backup.db"))
            with closing(sqlite3.connect("merchant.db")) as database:
                database.execute("VACUUM INTO 'copy.db'")
            files.write(out / "sqlite/backup.gz", Path("backup.db").read_bytes())
            files.write(out / "sqlite/database.gz", Path("copy.db").read_bytes())

        _record(world, out / "sqlite", save)

    with Postgres(durable=False) as server, closing(World(url := server.new_database())) as world:

        def save():
            command = [server._bin / "pg_dump", "--inserts", "--no-owner", "--no-privileges", url]
            files.write(out / "postgres/database.gz", subprocess.check_output(command))

        _record(world, out / "postgres", save)


def _record(world, out, save):
    business = Author(world)
    endpoint = world.post(
        "/webhook_endpoints", url="http://127.0.0.1:5000/webhook", event_types=["payment_intent.*"]
    )
    business.write()
    customer = world.call("POST", "/customers", **IDEMPOTENT)
    portal = world.post(f"/customers/{business['renewed']['customer_id']}/portal_link")
    given_out = {
        "webhook_endpoint": endpoint,
        "portal_url": portal["url"],
        "idempotent": {"request": IDEMPOTENT, "reply": customer},
    }
    files.write_json(out / "outside.json.gz", business.outside() | given_out)
    files.write_json(out / "shown.json.gz", business.shown())
    files.write_json(out / "printed.json.gz", business.printed())
    save()
    files.write_json(out / "carried-on.json.gz", business.carry_on())
