"""Reading and writing fixtures, and comparing what a release showed with what is shown today."""

import gzip
import json
import tarfile
from pathlib import Path

RELEASES = sorted(Path(__file__).with_name("fixtures").glob("*"))


def read(path):
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(gzip.compress(content, mtime=0) if path.suffix == ".gz" else content)


def read_json(path):
    return json.loads(read(path))


def write_json(path, value):
    write(path, (json.dumps(value, indent=1, ensure_ascii=False) + "\n").encode())


def unpack_code(release, folder):
    with tarfile.open(release / "code.tar.xz") as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            write(folder / member.name, archive.extractfile(member).read())
    return folder


def differences(then, now, path=""):
    """What was lost or changed. A field may be added, but a list must keep its length."""
    if isinstance(then, dict) and isinstance(now, dict):
        for key, value in then.items():
            if key in now:
                yield from differences(value, now[key], f"{path}/{key}")
            else:
                yield f"{path}/{key} is gone"
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for position, pair in enumerate(zip(then, now, strict=True)):
            yield from differences(*pair, f"{path}/{position}")
    elif then != now:
        yield f"{path} was {then!r:.200}, and is {now!r:.200}"
