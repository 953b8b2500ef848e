import shutil
from contextlib import closing

import pytest
import sqlalchemy as sa

from merchant.storage.database import Database
from scripts.postgres import NotInstalled, Postgres
from tests.merchant.world import World
from tests.tools import missing


@pytest.fixture(scope="session")
def postgres():
    try:
        server = Postgres(durable=False)
    except NotInstalled:
        missing("PostgreSQL")
    with server:
        yield server


@pytest.fixture(scope="session")
def sqlite_template(tmp_path_factory):
    path = tmp_path_factory.mktemp("template") / "merchant.db"
    Database.open(f"sqlite:///{path}").close()
    return path


@pytest.fixture(scope="session")
def reset_postgres(postgres):
    """Puts one database back as the migrations left it, which is quicker than making another."""
    url, schema = postgres.new_database(), sa.MetaData()
    with closing(Database.open(url.replace(":", "+psycopg:", 1))) as database:
        schema.reflect(database.engine, resolve_fks=False)
        with database.read() as tx:
            rows = {
                each: tx.execute(each.select()).mappings().all() for each in schema.sorted_tables
            }

        def reset():
            with database.write() as tx:
                for table in reversed(rows):
                    tx.execute(table.delete())
                for table in filter(rows.get, rows):
                    tx.execute(table.insert(), rows[table])
                tx.execute(
                    sa.text("SELECT setval(oid, 1, false) FROM pg_class WHERE relkind = 'S'")
                )
            return url

        yield reset


@pytest.fixture
def backend():
    """A module runs on both databases with `pytestmark = on_both_databases`."""
    return "sqlite"


@pytest.fixture
def database_url(backend, request, tmp_path):
    if backend == "postgres":
        return request.getfixturevalue("reset_postgres")()
    shutil.copy(request.getfixturevalue("sqlite_template"), tmp_path / "merchant.db")
    return f"sqlite:///{tmp_path}/merchant.db"


@pytest.fixture
def world(database_url):
    with closing(World(database_url)) as world:
        yield world
