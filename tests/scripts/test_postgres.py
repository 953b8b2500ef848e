import pytest

from scripts import postgres
from tests.tools import missing


def install(folder, *programs):
    folder.mkdir(parents=True)
    for name in programs:
        (folder / name).touch(0o755)
    return folder


@pytest.fixture(autouse=True)
def _bare_system(tmp_path, monkeypatch):
    monkeypatch.setattr(postgres, "DEBIAN", tmp_path / "debian")
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))


def test_debians_newest_server_is_used_unless_one_is_on_the_path(tmp_path):
    for version in ("9.6", "15"):
        install(tmp_path / "debian" / version / "bin", "initdb", "postgres")
    install(tmp_path / "debian/17/bin", "psql")
    assert postgres.find_programs() == tmp_path / "debian/15/bin"

    own = install(tmp_path / "own", "initdb", "postgres")
    (install(tmp_path / "bin") / "initdb").symlink_to(own / "initdb")
    assert postgres.find_programs() == own


def test_without_a_server_the_error_says_how_to_install_one(tmp_path):
    install(tmp_path / "bin", "initdb", "psql")
    with pytest.raises(postgres.NotInstalled, match="apt-get install postgresql"):
        postgres.Postgres()


@pytest.mark.parametrize(("ci", "outcome"), [("", pytest.skip), ("true", pytest.fail)])
def test_a_missing_program_skips_locally_and_fails_in_ci(monkeypatch, ci, outcome):
    monkeypatch.setenv("CI", ci)
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception)) as raised:
        missing("PostgreSQL")
    assert (raised.type, raised.value.msg) == (outcome.Exception, "PostgreSQL is not installed")
