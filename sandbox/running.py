"""How `advance` finds the sandbox that `up` keeps running: through a file in a folder."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import requests

from sandbox.errors import SandboxError

URL_FILE = "gateway-url"


@contextmanager
def claim(folder: Path) -> Iterator[Path]:
    """Take `folder` for one running sandbox, and give the file for its gateway's URL."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / URL_FILE).open("a")
    except OSError as error:
        raise SandboxError(f"cannot write to {folder}: {error.strerror}") from None
    with file:
        if not _lock(file):
            raise SandboxError(f"a sandbox is already running in {folder}")
        file.truncate(0)
        yield folder / URL_FILE


def advance(folder: Path, seconds: int) -> int:
    """Move the clock of the sandbox in `folder`, and return its new time."""
    url = _gateway_url(folder)
    with requests.Session() as session:
        session.trust_env = False
        try:
            reply = session.post(f"{url}/sandbox/clock", data={"by": f"{seconds}s"}, timeout=60)
            answer = reply.json()
        except requests.RequestException:
            raise SandboxError(f"the sandbox at {url} does not answer") from None
    if not reply.ok:
        raise SandboxError(answer["msg"])
    return int(answer["now"])


def _gateway_url(folder: Path) -> str:
    absent = SandboxError(f"no sandbox is running in {folder}; start `paycycle-sandbox up` first")
    try:
        with (folder / URL_FILE).open() as file:
            # A URL that nobody holds is left from a past run, and its port may be another's now.
            if _lock(file):
                raise absent
            url = file.read()
    except OSError:
        raise absent from None
    if not url:
        raise SandboxError("the sandbox is still starting")
    return url


def _lock(file: TextIO) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
