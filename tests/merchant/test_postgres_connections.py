"""PostgreSQL through PgBouncer, with options in the URL, read-only, and gone silent."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psycopg
import pytest
import sqlalchemy as sa

from merchant.storage import patience
from sandbox.processes import Child, free_port, listening
from tests.breaker import Breaker
from tests.merchant.world import World
from tests.tools import require, wait_until

BOUNCER = """
[databases]
* = host=127.0.0.1 port={upstream} user=postgres
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
"""
MODES = {
    "default": "",
    # So few that every client is handed another's server connection.
    "transaction": "pool_mode = transaction\ndefault_pool_size = 2\nserver_round_robin = 1\n",
}


@pytest.fixture
def url(postgres):
    return postgres.new_database()


def alter(url, setting):
    """Changes a default of the database, for connections made from now on."""
    server, _, name = url.rpartition("/")
    with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
        connection.execute(f"ALTER DATABASE {name} SET {setting}")
        ours = "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE datname = %s"
        connection.execute(ours, [name])


def setting_of_a_write(world, name):
    with world.context.database.write() as tx:
        return tx.execute(sa.text(f"SHOW {name}")).scalar()


@pytest.fixture(params=MODES)
def pooled_url(request, postgres, url, tmp_path):
    port, config = free_port(), tmp_path / "pgbouncer.ini"
    config.write_text(BOUNCER.format(upstream=postgres.port, port=port) + MODES[request.param])
    user = ["--user=nobody"] if os.geteuid() == 0 else []  # it refuses to run as root
    bouncer = Child([require("pgbouncer"), *user, config], tmp_path / "pgbouncer.log")
    try:
        wait_until(lambda: listening(port))
        yield url.replace(f":{postgres.port}/", f":{port}/")
    finally:
        bouncer.kill()


def test_it_migrates_and_bills_through_pgbouncer_with_synchronous_commits(url, pooled_url):
    alter(url, "synchronous_commit = off")
    with closing(World(pooled_url)) as world, ThreadPoolExecutor(4) as pool:
        plan = world.plan()
        subscriptions = [world.active(plan) for _ in range(3)]
        assert set(pool.map(world.status, subscriptions * 4)) == {"active"}
        # Enough commits in a row for the driver to want to prepare their statements.
        for number in range(30):
            world.post("/products", name=str(number))
        assert world.run() == {}
        assert world.app.test_client().get("/healthz/billing").status_code == 200
        assert setting_of_a_write(world, "synchronous_commit") == "on"


def test_options_in_the_url_are_kept_and_cannot_make_commits_less_safe(url):
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute("CREATE SCHEMA billing")
    options = "?options=-csearch_path%3Dbilling%20-csynchronous_commit%3Doff"
    with closing(World(url + options)) as world:
        world.active()
        assert setting_of_a_write(world, "synchronous_commit") == "on"
    with psycopg.connect(url) as connection:
        assert connection.execute("SELECT count(*) FROM billing.payments").fetchone() == (1,)


def test_a_stricter_commit_setting_is_left_alone(url):
    with closing(World(f"{url}?options=-csynchronous_commit%3Dremote_apply")) as world:
        assert setting_of_a_write(world, "synchronous_commit") == "remote_apply"


def test_a_read_only_server_fails_the_check_until_it_takes_writes_again(url):
    with closing(World(url)) as world:
        world.run()
        client = world.app.test_client()
        alter(url, "default_transaction_read_only = on")
        assert client.get("/healthz").status_code == 200
        assert client.get("/healthz/billing").json["problems"] == ["database"]
        assert world.callback({}).status_code == 503
        alter(url, "default_transaction_read_only = off")
        assert client.get("/healthz/billing").status_code == 200


def test_a_connection_that_goes_silent_is_given_up_and_replaced(url, monkeypatch):
    with closing(Breaker(url)) as breaker, closing(World(breaker.url)) as world:
        database = world.context.database
        with (
            pytest.raises(sa.exc.OperationalError, match="no answer within"),
            database.write() as tx,
            breaker.broken("hanging"),
            patience.waiting_at_most(0.3),
        ):
            tx.execute(sa.select(1))
        world.plan()

        monkeypatch.setattr("merchant.storage.postgres.CONNECT_SECONDS", 2)
        with breaker.broken("hanging"):  # the idle connection, and then a new one
            assert world.request("GET", "/plans").status_code == 503
        assert len(world.get("/plans")["data"]) == 1
