"""Starting anvil, and using it as the TRON stand-in's EVM."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from sandbox.chains.machine import Call, Outcome
from sandbox.chains.rpc import Rpc, from_hex, read_log, to_hex
from sandbox.errors import SandboxError
from sandbox.processes import Child, free_port, last_lines, listening, wait_for


@contextmanager
def run_anvil(*flags: str) -> Iterator[str]:
    """Run anvil on a free loopback port, and give its URL."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    program = shutil.which("anvil", path=search)
    if not program:
        raise SandboxError("anvil is neither beside this Python nor on PATH")
    port = free_port()
    with TemporaryDirectory(prefix="paycycle-anvil-") as folder:
        log = Path(folder, "anvil.log")
        child = Child(
            [program, "--port", str(port), "--quiet", "--cache-path", folder, *flags], log
        )
        try:
            wait_for(lambda: not child.running or listening(port), "anvil to start")
            if not child.running:
                raise SandboxError(f"anvil did not start: {last_lines(log)}")
            yield f"http://127.0.0.1:{port}"
        finally:
            child.kill()


class AnvilMachine:
    """A `Machine` whose versions are anvil's blocks."""

    def __init__(self, rpc: Rpc) -> None:
        self._rpc = rpc
        self.version = 0

    def simulate(self, call: Call, timestamp: int, version: int) -> Outcome:
        block = {"blockOverrides": {"time": hex(timestamp)}, "calls": [_request(call)]}
        blocks = self._rpc("eth_simulateV1", {"blockStateCalls": [block]}, hex(version))
        result = blocks[0]["calls"][0]
        ok = result["status"] == "0x1"
        output = from_hex(result.get("error", {}).get("data") or result["returnData"])
        return Outcome(ok, output, int(result["gasUsed"], 16), tuple(map(read_log, result["logs"])))

    def apply(self, call: Call, timestamp: int) -> Outcome:
        # A receipt holds no return data, so the outcome of a call comes from a simulation.
        outcome = self.simulate(call, timestamp, self.version) if call.to else None
        tx_hash = self._rpc("eth_sendTransaction", _request(call))
        self._rpc("evm_mine", timestamp)
        self.version += 1
        if outcome:
            return outcome
        receipt = self._rpc("eth_getTransactionReceipt", tx_hash)
        ok, created = receipt["status"] == "0x1", from_hex(receipt["contractAddress"] or "")
        return Outcome(ok, b"", int(receipt["gasUsed"], 16), created=created)

    def rewind(self, version: int) -> None:
        if version < self.version:
            self._rpc("anvil_rollback", self.version - version)
            self.version = version

    def code(self, address: bytes) -> bytes:
        return from_hex(self._rpc("eth_getCode", to_hex(address), "latest"))


@contextmanager
def anvil_machine() -> Iterator[AnvilMachine]:
    flags = "--no-mining --auto-impersonate --base-fee 0 --gas-price 0 --disable-min-priority-fee"
    with (
        run_anvil(*flags.split(), "--timestamp", "1", "--hardfork", "shanghai") as url,
        closing(Rpc(url)) as rpc,
    ):
        yield AnvilMachine(rpc)


def _request(call: Call) -> dict[str, str | None]:
    return {
        "from": to_hex(call.sender),
        "to": to_hex(call.to) if call.to else None,
        "data": to_hex(call.data),
        "gas": hex(call.gas),
        "gasPrice": "0x0",
    }
