"""The merchant or the signer as a real process, which a test may kill and start again."""

import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import NamedTemporaryFile

from sandbox.errors import SandboxError
from sandbox.processes import Child, last_lines, listening, wait_for

# A developer's own settings must never reach a sandbox process: they may name the real gateway.
FOREIGN_SETTINGS = ("PAY_", "MER_", "MERCHANT_", "SIGNER_", "EVM_PRIVATE_KEY", "TVM_PRIVATE_KEY")


class Service:
    """`settings`, `arguments` and `source` may be changed; they take effect at the next start.

    `source` is a folder of other code to run, such as a checkout of an earlier release.
    """

    def __init__(
        self,
        package: str,
        stem: Path,
        port: int,
        settings: Mapping[str, str],
        arguments: Sequence[str] = (),
        source: Path | None = None,
    ) -> None:
        self.url = f"http://127.0.0.1:{port}"
        self.settings = dict(settings)
        self.arguments = list(arguments)
        self.source = source
        self.log = stem.with_suffix(".log")
        self.env_file = stem.with_suffix(".env")
        self._package = package
        self._port = port
        self._child: Child | None = None

    @property
    def pid(self) -> int | None:
        return self._child.pid if self._child and self._child.running else None

    def start(self, *, wait: bool = True) -> None:
        if not self.pid:
            command = self._command("serve", "--port", str(self._port), *self.arguments)
            self._child = Child(command, self.log, _environment(self.source))
        if wait:
            self.wait()

    def wait(self) -> None:
        wait_for(lambda: not self.pid or listening(self._port), f"the {self._package} to start")
        self.check()

    def check(self) -> None:
        if not self.pid:
            raise SandboxError(f"the {self._package} is not running:\n{last_lines(self.log)}")

    def stop(self) -> None:
        if self._child:
            self._child.stop()

    def kill(self) -> None:
        """SIGKILL."""
        if self._child:
            self._child.kill()

    def restart(self) -> None:
        self.kill()
        self.start()

    def run(self, *arguments: str) -> subprocess.CompletedProcess[str]:
        """Run another command of this program with the same settings, such as `run-once`."""
        return subprocess.run(
            self._command(*arguments),
            cwd=self.log.parent,
            env=_environment(self.source),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=300,
        )

    def _command(self, *arguments: str) -> list[str]:
        lines = [f"{name}={_quote(value)}\n" for name, value in self.settings.items()]
        # Renamed into place, because a process that is starting may be reading it.
        with NamedTemporaryFile("w", encoding="utf-8", dir=self.log.parent, delete=False) as draft:
            draft.writelines(lines)
        Path(draft.name).replace(self.env_file)
        return [sys.executable, "-m", self._package, *arguments, "--env-file", str(self.env_file)]


def _quote(value: str) -> str:
    return "'" + value.replace("\\", "\\\\").replace("'", "\\'") + "'"


def _environment(source: Path | None) -> dict[str, str]:
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(FOREIGN_SETTINGS)}
    if source:
        paths = [str(source.resolve()), inherited.get("PYTHONPATH")]
        inherited["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    return inherited | {"NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}
