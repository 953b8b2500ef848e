import os
from contextlib import closing

from merchant.storage.database import Database


def modes(folder):
    with closing(Database.open(f"sqlite:///{folder}/new.db")):
        return {path.name: path.stat().st_mode & 0o777 for path in folder.glob("new.db*")}


def test_a_new_database_is_for_its_owner_alone_and_an_old_one_keeps_its_mode(tmp_path, request):
    usual = os.umask(0o022)
    request.addfinalizer(lambda: os.umask(usual))
    assert modes(tmp_path) == dict.fromkeys(["new.db", "new.db-wal", "new.db-shm"], 0o600)
    (tmp_path / "new.db").chmod(0o640)
    assert set(modes(tmp_path).values()) == {0o640}
