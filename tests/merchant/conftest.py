import shutil
from contextlib import closing

import pytest

from merchant.storage.database import Database
from scripts.postgres import Postgres
from tests.merchant.world import World
from tests.tools import missing


def migrated(url):
    Database.open(url.replace("postgresql:", "postgresql+psycopg:")).close()
    return url


@pytest.fixture(scope="session")
def postgres():
    try:
        with Postgres(durable=False) as server:
            yield server
    except FileNotFoundError:
        missing("PostgreSQL")


@pytest.fixture(scope="session")
def sqlite_template(tmp_path_factory):
    path = tmp_path_factory.mktemp("template") / "merchant.db"
    migrated(f"sqlite:///{path}")
    return path


@pytest.fixture(scope="session")
def postgres_template(postgres):
    return migrated(postgres.new_database()).rpartition("/")[2]


@pytest.fixture
def backend():
    """A module runs on both databases with `pytestmark = on_both_databases`."""
    return "sqlite"


@pytest.fixture
def database_url(backend, request, tmp_path):
    if backend == "postgres":
        template = request.getfixturevalue("postgres_template")
        return request.getfixturevalue("postgres").new_database(template)
    shutil.copy(request.getfixturevalue("sqlite_template"), tmp_path / "merchant.db")
    return f"sqlite:///{tmp_path}/merchant.db"


@pytest.fixture
def world(database_url):
    with closing(World(database_url)) as world:
        yield world
