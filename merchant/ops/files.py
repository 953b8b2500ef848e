"""Writing files that hold secrets or customers' data."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from merchant.ops.errors import OpsError


@contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """Yields a draft that only its owner can read. It becomes `path` whole, or not at all."""
    taken = OpsError(f"{path} exists, and nothing is overwritten")
    if os.path.lexists(path):
        raise taken
    try:
        # A folder, so that whatever SQLite puts beside the draft goes with it.
        with tempfile.TemporaryDirectory(prefix=".paycycle-", dir=path.parent) as folder:
            draft = Path(folder, "draft")
            draft.touch(0o600)
            yield draft
            _sync(draft)
            if os.path.lexists(path):
                raise taken
            draft.rename(path)
        _sync(path.parent)
    except OSError as error:
        raise OpsError(f"cannot write {path}: {error.strerror}") from None


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
