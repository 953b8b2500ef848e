"""Both services' code, so that tests can run the release in a clone that has no history."""

import tarfile

PACKAGES = ("contracts_abi", "merchant", "paycycle", "signer")


def record(checkout, out):
    with tarfile.open(out / "code.tar.xz", "w:xz") as archive:
        for name in PACKAGES:
            archive.add(checkout / name, name, filter=_unless_compiled)


def _unless_compiled(member):
    return None if "__pycache__" in member.name else member
