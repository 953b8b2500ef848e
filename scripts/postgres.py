"""A throwaway PostgreSQL on a loopback port, from the programs that the system has installed."""

import os
import shutil
import subprocess
import uuid
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

import psycopg

from sandbox.errors import SandboxError
from sandbox.processes import free_port

DEBIAN = Path("/usr/lib/postgresql")  # a folder for each version, none of them on PATH


class NotInstalled(SandboxError):
    def __init__(self) -> None:
        super().__init__(
            f"PostgreSQL is not installed: there is no initdb on PATH or under {DEBIAN}."
            " On Debian, run: apt-get install postgresql"
        )


def find_programs() -> Path:
    """The folder of the server that is on PATH, or else of Debian's newest."""
    installed = [each.parent for each in DEBIAN.glob("[0-9]*/bin/initdb")]
    installed.sort(key=lambda folder: float(folder.parent.name), reverse=True)
    folders = [Path(each).absolute() for each in os.get_exec_path()] + installed
    for folder in folders:
        # Packages of the client alone may ship initdb too, but no server to go with it.
        if initdb := shutil.which("initdb", path=folder):
            home = Path(initdb).resolve().parent
            if (home / "postgres").exists():
                return home
    raise NotInstalled


class Postgres:
    def __init__(self, *, durable: bool = True) -> None:
        self._bin = find_programs()
        self.port = free_port()
        self._options = f"-h 127.0.0.1 -p {self.port} -k ''" + ("" if durable else " -F")
        self._user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root

    def __enter__(self) -> Self:
        with ExitStack() as exits:
            folder = exits.enter_context(TemporaryDirectory(prefix="paycycle-postgres-"))
            self._folder = Path(folder)
            if self._user:
                shutil.chown(folder, self._user)
            self._run("initdb", "--auth=trust", "--encoding=utf8", "--no-sync", "-U", "postgres")
            exits.callback(self.crash)
            self.start()
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._exits.close()

    def start(self) -> None:
        self._run("pg_ctl", "start", "--wait", "-l", "log", "-o", self._options)

    def crash(self) -> None:
        """Stop with no checkpoint, so that the next start has to recover."""
        if (self._folder / "data/postmaster.pid").exists():
            self._run("pg_ctl", "stop", "--wait", "--mode=immediate")

    def url(self, name: str) -> str:
        return f"postgresql://postgres@127.0.0.1:{self.port}/{name}"

    def new_database(self) -> str:
        """Create a database and return its URL."""
        name = f"db_{uuid.uuid4().hex}"
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self.url(name)

    def _run(self, program: str, *arguments: str) -> None:
        command = [str(self._bin / program), "-D", "data", *arguments]
        done = subprocess.run(
            command, cwd=self._folder, user=self._user, capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(f"{program} failed: {done.stdout}{done.stderr}")
