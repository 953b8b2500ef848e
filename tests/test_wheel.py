import subprocess
import sys
from zipfile import ZipFile

from tests.tools import ROOT

PACKAGES = ("contracts_abi", "merchant", "paycycle", "sandbox", "signer")


def test_wheel_holds_every_file_of_every_package(tmp_path):
    """Templates, migrations, the wire profile and the contracts are read at run time too."""
    command = [sys.executable, "-m", "hatchling", "build", "--target=wheel", "-d", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    with ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}

    assert shipped == {
        path.relative_to(ROOT).as_posix()
        for package in PACKAGES
        for path in (ROOT / package).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
