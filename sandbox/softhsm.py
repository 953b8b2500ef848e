"""A PKCS#11 token in a folder, from SoftHSM. It has an HSM's interface, and none of its safety."""

import os
import secrets
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import quote

from sandbox.errors import SandboxError

TOOL = "softhsm2-util"
_LIBRARY_FOLDERS = ("lib/softhsm", "lib64/pkcs11", "lib/pkcs11")  # under the tool's prefix


class SoftToken:
    """A program that has `settings` in its environment sees this token, and no other."""

    def __init__(self, folder: Path, label: str = "billing") -> None:
        self.module, self.label, self.pin = _module(), label, secrets.token_hex(8)
        self.files = folder.resolve() / "tokens"
        shutil.rmtree(self.files, ignore_errors=True)  # an earlier run's, whose PIN is gone
        self.files.mkdir(parents=True)
        config = self.files.with_name("softhsm2.conf")
        config.write_text(f"directories.tokendir = {self.files}\n", encoding="utf-8")
        self.settings = {"SOFTHSM2_CONF": str(config), "SIGNER_PKCS11_PIN": self.pin}
        pins = ["--pin", self.pin, "--so-pin", secrets.token_hex(8)]
        self._run(TOOL, "--init-token", "--free", "--label", label, *pins)

    def uri(self, name: str) -> str:
        path = f"token={quote(self.label)};object={quote(name)}"
        return f"pkcs11:{path}?module-path={quote(str(self.module))}"

    def add(self, name: str, key: bytes) -> None:
        """Import a key as an operator would."""
        options = ["--family", "evm", "--key", self.uri(name)]
        self._run(sys.executable, "-m", "signer", "keys", "import", *options, text=key.hex())

    def _run(self, *command: str, text: str = "") -> None:
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("SIGNER_")}
        done = subprocess.run(
            command,
            input=text,
            cwd=self.files.parent,
            env=inherited | self.settings,
            capture_output=True,
            text=True,
            timeout=300,
        )
        if done.returncode:
            raise SandboxError(f"the SoftHSM token could not be set up: {done.stderr.strip()}")


def _module() -> Path:
    if tool := shutil.which(TOOL):
        prefix = Path(tool).resolve().parent.parent
        for folder in _LIBRARY_FOLDERS:
            if (module := prefix / folder / "libsofthsm2.so").exists():
                return module
    raise SandboxError("SoftHSM is not installed; on Debian, run: apt-get install softhsm2")
